"""What decisions during the day need of a scenario: nearer forecasts, and finer steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.core.parameters import pytree, static
from hppjax.data.history import INTRADAY_FORECASTS, SERIES, fallback_notices
from hppjax.data.learning import by_clock
from hppjax.market.calendar import calendar_of_dates
from hppjax.market.energy import balancing_price
from hppjax.market.intervals import hold
from hppjax.market.product import Series
from hppjax.market.rules import Market
from hppjax.scenarios.source import Date, Prepared, Sampler

# The best fit for one site in western Denmark in 2021, at leads of one to two hours.
_PERSISTENCE_HOURS = 9.0


def with_intraday_forecasts(prepared: Prepared, market: Market) -> Prepared:
    """Those that the sampler lacks are made from each scenario's own past."""
    is_two_price = market.imbalance_pricing == "two-price"
    sampler = _WithForecasts(prepared.sampler, prepared.calendar.step_minutes, is_two_price)
    return prepared._replace(sampler=sampler)


def intraday_notices(prepared: Prepared, market: Market) -> tuple[str, ...]:
    return tuple(fallback_notices(INTRADAY_FORECASTS, SERIES.keys() - prepared.lacks, market))


def at_finer_steps(prepared: Prepared, market: Market, step_minutes: int) -> Prepared:
    """Each value is held across its step, a day at a time."""
    coarse = prepared.calendar
    calendar = calendar_of_dates(coarse.first_day, coarse.last_day, market.timezone, step_minutes)
    sampler = _Holder(prepared.sampler, coarse.step_minutes // step_minutes)
    notice = (
        f"The data is held across its {coarse.step_minutes}-minute steps, so persistence looks "
        f"better at {step_minutes} minutes than it is."
    )
    return prepared._replace(
        sampler=sampler, calendar=calendar, notices=(*prepared.notices, notice)
    )


class _Past(NamedTuple):
    wind: Array  # (lanes, 2): in the steps before the last hour of yesterday, and before midnight
    premium: Array  # (lanes, steps in 24 hours): yesterday's balancing price less spot, by clock


@pytree
class _WithForecasts:
    sampler: Sampler
    step_minutes: int = static(kw_only=False)
    is_two_price: bool = static(kw_only=False)

    def start(self, scenario: Array) -> tuple[Any, _Past]:
        shapes = (len(scenario), 2), (len(scenario), 24 * 60 // self.step_minutes)
        return self.sampler.start(scenario), _Past(*map(jnp.zeros, shapes))

    def draw(self, state: tuple[Any, _Past], date: Date) -> tuple[tuple[Any, _Past], Series]:
        inner, day = self.sampler.draw(state[0], date)
        past, per_hour = state[1], 60 // self.step_minutes
        if "wind_hour_ahead" not in day:
            day = day | {"wind_hour_ahead": _hour_ahead(day, past.wind, date, per_hour)}
            last = date.is_real.sum() - 1
            past = past._replace(wind=day["wind"][:, jnp.stack([last - per_hour, last])])
        if "regulation_price_forecast" not in day:
            # Yesterday's level would pass for a premium wherever the spot price has moved since.
            spot = day["spot_price"]
            day = day | {"regulation_price_forecast": spot + past.premium[:, date.clock_step]}
            premium = balancing_price(day, self.is_two_price) - spot
            past = past._replace(premium=by_clock(premium, date.clock_step, 24 * per_hour))
        return (inner, past), day


def _hour_ahead(day: Series, yesterday: Array, date: Date, per_hour: int) -> Array:
    """An hour's forecast is issued when the hour before it starts."""
    slot = np.arange(day["wind"].shape[1])
    before_each_hour = jnp.concatenate(
        [yesterday, day["wind"][:, per_hour - 1 :: per_hour]], axis=1
    )
    latest = hold(before_each_hour[:, :-2], per_hour)
    lead_hours = 1 + (slot % per_hour + 1) / per_hour
    weight = jnp.asarray(np.exp(-lead_hours / _PERSISTENCE_HOURS), float)
    weight = jnp.where((date.number > 0) | (slot >= 2 * per_hour), weight, 0)[None]
    return jnp.clip(weight * latest + (1 - weight) * day["wind_forecast"], 0, 1)


@pytree
class _Holder:
    sampler: Sampler
    repeats: int = static(kw_only=False)

    def start(self, scenario: Array) -> Any:
        return self.sampler.start(scenario)

    def draw(self, state: Any, date: Date) -> tuple[Any, Series]:
        every = slice(None, None, self.repeats)
        clock_step, is_real = date.clock_step[every] // self.repeats, date.is_real[every]
        state, day = self.sampler.draw(state, date._replace(clock_step=clock_step, is_real=is_real))
        return state, jax.tree.map(lambda series: hold(series, self.repeats), day)
