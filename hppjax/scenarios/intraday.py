"""What decisions during the day need of a scenario: nearer forecasts, and finer steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.parameters import pytree, static
from hppjax.market.calendar import calendar_of_dates
from hppjax.market.rules import Market
from hppjax.market.settlement import hold, single_imbalance_price
from hppjax.scenarios.source import Date, Prepared, Series, Source

# The best fit for one site in western Denmark in 2021, at leads of one to two hours.
_PERSISTENCE_HOURS = 9.0
# How each is made.
INTRADAY_FORECASTS = {
    "wind_hour_ahead": "using the wind an hour before each hour, fading into wind_forecast.",
    "regulation_price_forecast": "using the day before's, or spot_price if that had none.",
}


def with_intraday_forecasts(prepared: Prepared, market: Market) -> Prepared:
    """Those that the source lacks are made from each scenario's own past."""
    is_single_price = market.imbalance_pricing == "single-price"
    source = _Forecaster(prepared.source, prepared.calendar.step_minutes, is_single_price)
    return prepared._replace(source=source)


def intraday_notices(prepared: Prepared, market: Market) -> tuple[str, ...]:
    used = list(INTRADAY_FORECASTS)[: 1 if market.bid_minutes is None else None]
    return tuple(
        f"No {name}: {INTRADAY_FORECASTS[name]}" for name in used if name in prepared.lacks
    )


def at_finer_steps(prepared: Prepared, market: Market, step_minutes: int) -> Prepared:
    """Each value is held across its step, a day at a time."""
    coarse = prepared.calendar
    calendar = calendar_of_dates(coarse.first_day, coarse.last_day, market.timezone, step_minutes)
    source = _Holder(prepared.source, coarse.step_minutes // step_minutes)
    notice = (
        f"The data is held across its {coarse.step_minutes}-minute steps, so persistence looks "
        f"better at {step_minutes} minutes than it is."
    )
    return prepared._replace(source=source, calendar=calendar, notices=(*prepared.notices, notice))


class _Past(NamedTuple):
    wind: Array  # (lanes, 2): in the steps before the last hour of yesterday, and before midnight
    regulation_price: Array  # (lanes, steps in 24 hours): yesterday's, by clock time
    was_regulated: Array  # (lanes, 1): if not, its price was only spot, and today's is known


@pytree
class _Forecaster:
    source: Source
    step_minutes: int = static(kw_only=False)
    is_single_price: bool = static(kw_only=False)

    def start(self, scenario: Array) -> tuple[Any, _Past]:
        shapes = (len(scenario), 2), (len(scenario), 24 * 60 // self.step_minutes)
        wind, price = map(jnp.zeros, shapes)
        return self.source.start(scenario), _Past(wind, price, price[:, :1].astype(bool))

    def draw(self, state: tuple[Any, _Past], date: Date) -> tuple[tuple[Any, _Past], Series]:
        inner, day = self.source.draw(state[0], date)
        past, per_hour = state[1], 60 // self.step_minutes
        if day.wind_hour_ahead is None:
            day = day._replace(wind_hour_ahead=_hour_ahead(day, past.wind, date, per_hour))
            last = date.is_real.sum() - 1
            past = past._replace(wind=day.wind[:, jnp.stack([last - per_hour, last])])
        if day.regulation_price_forecast is None:
            yesterday = past.regulation_price[:, date.clock_step]
            forecast = jnp.where(past.was_regulated, yesterday, day.spot_price)
            day = day._replace(regulation_price_forecast=forecast)
            price = single_imbalance_price(day.spot_price, day.up_price, day.down_price)
            price = day.imbalance_price if self.is_single_price else price
            clock = jnp.arange(24 * per_hour, dtype=date.clock_step.dtype)
            slot = jnp.searchsorted(lax.cummax(date.clock_step), clock)
            past = past._replace(
                regulation_price=price.at[:, slot].get(mode="clip"),
                was_regulated=(price != day.spot_price).any(axis=1, keepdims=True),
            )
        return (inner, past), day


def _hour_ahead(day: Series, yesterday: Array, date: Date, per_hour: int) -> Array:
    """An hour's forecast is issued when the hour before it starts."""
    slot = np.arange(day.wind.shape[1])
    before_each_hour = jnp.concatenate([yesterday, day.wind[:, per_hour - 1 :: per_hour]], axis=1)
    latest = hold(before_each_hour[:, :-2], per_hour)
    lead_hours = 1 + (slot % per_hour + 1) / per_hour
    weight = jnp.asarray(np.exp(-lead_hours / _PERSISTENCE_HOURS), float)
    weight = jnp.where((date.number > 0) | (slot >= 2 * per_hour), weight, 0)[None]
    return jnp.clip(weight * latest + (1 - weight) * day.wind_forecast, 0, 1)


@pytree
class _Holder:
    source: Source
    repeats: int = static(kw_only=False)

    def start(self, scenario: Array) -> Any:
        return self.source.start(scenario)

    def draw(self, state: Any, date: Date) -> tuple[Any, Series]:
        every = slice(None, None, self.repeats)
        clock_step, is_real = date.clock_step[every] // self.repeats, date.is_real[every]
        state, day = self.source.draw(state, date._replace(clock_step=clock_step, is_real=is_real))
        return state, jax.tree.map(lambda series: hold(series, self.repeats), day)
