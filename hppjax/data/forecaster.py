"""The one place where data reaches a decision: what is known at a moment, as expectations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.parameters import Numbers
from hppjax.core.ties import rounded
from hppjax.data.history import GENERATORS, SERIES, declared
from hppjax.data.learning import known_from
from hppjax.data.reserve_series import series_of_reserves
from hppjax.data.series import Known
from hppjax.data.spreads import Spreads
from hppjax.market.energy import balancing_price
from hppjax.market.grid_fees import GridFees
from hppjax.market.product import Series
from hppjax.market.rules import Market
from hppjax.plant.assets import Plant
from hppjax.plant.limits import LIMIT_SERIES, Conditions


class Memory(NamedTuple):
    """What a forecaster keeps of earlier days."""

    spreads: Spreads | None
    last_step: Series | None  # (lanes,)


class DuringTheDay(NamedTuple):
    """Each step's expectations, as they stand at three times."""

    at_midnight: Series
    an_hour_ahead: Series
    a_step_ahead: Series


class Forecaster(NamedTuple):
    """Expectations have the names of the outcomes. What is not yet known, nor forecast, is absent.

    Foresight is the forecaster that peeks.
    """

    peeks_at_prices: bool = False
    peeks_at_generation: bool = False  # and at all else that is not money
    spread_days: Numbers | None = None  # with these, it expects up and down prices too
    looks_during_the_day: bool = False
    learns: bool = False  # what `learning` does

    @classmethod
    def with_foresight(cls, foresight: bool) -> "Forecaster":
        return cls(peeks_at_prices=foresight, peeks_at_generation=foresight)

    def at_start(self, lanes: int) -> Memory:
        return Memory(
            None if self.spread_days is None else Spreads.unknown(lanes),
            dict.fromkeys(GENERATORS, jnp.zeros(lanes)) if self.looks_during_the_day else None,
        )

    def after(
        self, memory: Memory, day: Series, step_hours: Array, is_before_gate: Array
    ) -> Memory:
        spreads, last_step = memory
        if spreads is not None:
            spreads = spreads.after(day, step_hours, is_before_gate, self.spread_days)
        if last_step is not None:
            last = jnp.count_nonzero(step_hours[0]) - 1
            last_step = last_step | {name: day[name][:, last] for name in last_step if name in day}
        return Memory(spreads, last_step)

    def at_gate_closure(self, memory: Memory | None, days: Series, market: Market) -> Series:
        expected = self.at(Known.AT_GATE_CLOSURE, days, market)
        if memory is None or memory.spreads is None or self.peeks_at_prices:
            return expected
        spot, (up, down) = expected["spot_price"], memory.spreads.means
        return expected | {"up_price": spot + up, "down_price": spot - down}

    def during_the_day(
        self, memory: Memory, day: Series, market: Market, is_first_day: Array
    ) -> DuringTheDay:
        at_midnight, an_hour_ahead = (
            self.at(when, day, market) for when in (Known.AT_MIDNIGHT, Known.AN_HOUR_AHEAD)
        )
        if self.peeks_at_prices:
            is_two_price = market.imbalance_pricing == "two-price"
            at_midnight["balancing_price"] = balancing_price(day, is_two_price)
        a_step_ahead = dict(an_hour_ahead)
        for name, last in (memory.last_step or {}).items():
            if name in day and not self.peeks_at_generation:
                first = jnp.where(is_first_day, an_hour_ahead[name][:, 0], last)
                a_step_ahead[name] = jnp.concatenate([first[:, None], day[name][:, :-1]], axis=1)
        return DuringTheDay(at_midnight, an_hour_ahead, a_step_ahead)

    def at(self, when: Known, day: Series, market: Market) -> Series:
        """For each outcome, the latest series about it that is known."""
        expected = {k: v for k, v in day.items() if (known_from(k) or Known.NEVER) <= when}
        table = SERIES | series_of_reserves(market)
        for name in sorted(day.keys() & table.keys(), key=lambda name: (table[name].known, name)):
            if self._knows(name, when, market):
                expected[name] = expected[table[name].forecasts or name] = day[name]
        for name in GENERATORS:
            if f"{name}_nowcast" in expected and not self.peeks_at_generation:
                is_own = f"{name}_hour_ahead" in expected and "id3" not in market.intraday[-1:]
                expected[name] = expected[name if is_own else f"{name}_nowcast"]
        if not self._knows("spot_price", when, market):
            expected["spot_price"] = _breaking_even(expected, market)
        return expected

    def _knows(self, name: str, when: Known, market: Market) -> bool:
        quantity, known, *_ = declared(name)
        if known is Known.AFTER_THE_AUCTION and market.bid_minutes is None:
            known = Known.A_STEP_AHEAD
        peeks = self.peeks_at_prices if quantity.is_money else self.peeks_at_generation
        return known <= when or (peeks and known is not Known.NEVER)


def _breaking_even(expected: Series, market: Market) -> Array:
    """A made price forecast is zero where it has no past. No fee may then stop the plant.

    That is a whole day, or with no auction also a day's end.
    """
    price, fees = expected["spot_price"], GridFees.of(market, expected)
    if fees is None:
        return price
    step = jnp.arange(price.shape[1])[None]
    is_blank = step > jnp.where(price != 0, step, -1).max(axis=1, keepdims=True)
    if market.bid_minutes is not None:
        is_blank = is_blank[:, :1]
    return price + jnp.where(is_blank, fees.fee("export_fee", expected), 0)


def conditions_of(plant: Plant, series: Series) -> Conditions:
    """For a plant of `(lanes,)`."""
    generation_mw, solar_mw = rounded(plant.wind_mw[:, None] * series["wind"]), None
    if "solar" in series:
        solar_mw = rounded(plant.solar_mw[:, None] * series["solar"])
        generation_mw += solar_mw
    limits = {name: series[name] for name in LIMIT_SERIES if name in series}
    return Conditions(generation_mw, None if plant.inverter_mw is None else solar_mw, **limits)
