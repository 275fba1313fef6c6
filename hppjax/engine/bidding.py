"""The one place where data reaches a bidder: forecasts, unless it has foresight."""

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.battery.dynamics import Store
from hppjax.engine.design import Design, Structure
from hppjax.engine.operation import Levels
from hppjax.market.settlement import Intervals, hold, interval_mean
from hppjax.plant import Plant
from hppjax.scenarios.source import Date, Series
from hppjax.strategies.bidders import Bid, Outlook


def day_hours(date: Date, intervals: Intervals) -> Array:
    return date.is_real.astype(float) * (intervals.step_minutes / 60)


def generation_mw(plant: Plant, wind: Array, solar: Array | None) -> Array:
    wind_mw = plant.wind_mw[:, None] * wind
    return wind_mw if solar is None else wind_mw + plant.solar_mw[:, None] * solar


def bid_for_day(
    design: Design, store: Store, structure: Structure, levels: Levels, series: Series, date: Date
) -> Bid:
    """The next day's bid, with its plan at the data's step."""
    steps = structure.intervals.steps_per_bid
    hours = day_hours(date, structure.intervals)[None]
    bid = design.strategy._bid(
        _outlook(design, store, levels, series, hours, steps), structure.solver
    )
    return bid._replace(plan=jax.tree.map(lambda planned: hold(planned, steps), bid.plan))


def plan_whole_period(
    design: Design, store: Store, structure: Structure, levels: Levels, series: Series, dates: Date
) -> Bid:
    """One plan for all days. Days are the first axis of `series`, and of the result."""
    days, lanes, slots = series.wind.shape
    series = jax.tree.map(lambda daily: daily.swapaxes(0, 1).reshape(lanes, -1), series)
    steps = structure.intervals.steps_per_settlement
    series = series._replace(spot_price=hold(interval_mean(series.spot_price, steps), steps))
    outlook = _outlook(design, store, levels, series, day_hours(dates, structure.intervals), 1)

    def by_day(leaf: Array) -> Array:
        if leaf.ndim == 1:
            return jnp.broadcast_to(leaf, (days, lanes))
        return leaf.reshape(lanes, days, slots).swapaxes(0, 1)

    return jax.tree.map(by_day, design.strategy._bid(outlook, structure.solver))


def _outlook(
    design: Design, store: Store, levels: Levels, series: Series, hours: Array, steps: int
) -> Outlook:
    """In intervals of `steps` steps. `hours` is `(days, slots)`."""
    if design.strategy.foresight:
        price, wind, solar = series.spot_price, series.wind, series.solar
    else:
        price, wind, solar = series.spot_price_forecast, series.wind_forecast, series.solar_forecast
    price = interval_mean(price, steps)
    opens_day = jnp.arange(price.shape[1]) % (hours.shape[1] // steps) == 0
    return Outlook(
        plant=design.plant,
        store=store,
        price=price,
        generation_mw=interval_mean(generation_mw(design.plant, wind, solar), steps),
        interval_hours=jnp.broadcast_to(interval_mean(hours.ravel(), steps) * steps, price.shape),
        opens_day=jnp.broadcast_to(opens_day, price.shape),
        midnight_mwh=levels.estimated_mwh,
        last_bid=levels.last_bid,
    )
