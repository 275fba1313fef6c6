"""The one place where data reaches a bidder: forecasts, unless it has foresight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.engine.design import Design, Structure
from hppjax.engine.operation import Levels
from hppjax.engine.spreads import Spreads
from hppjax.market.settlement import Intervals, hold, interval_mean
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Store
from hppjax.scenarios.source import Date, Series
from hppjax.strategies.bidders import Bid, Outlook


class Bidder(NamedTuple):
    """What stays the same from one plan to the next."""

    design: Design
    store: Store
    structure: Structure
    knowledge: Any
    scenario: Array

    def for_day(self, levels: Levels, spreads: Spreads | None, series: Series, date: Date) -> Bid:
        """The next day's bid, with its plan at the data's step."""
        hours = day_hours(date, self.structure.intervals)[None]
        return self._bid(levels, spreads, series, hours, date.number)

    def for_days(self, levels: Levels, spreads: Spreads | None, series: Series, dates: Date) -> Bid:
        """One plan for several days. They are the first axis of `series`, and of the result."""
        days, lanes, _ = series.wind.shape
        series = jax.tree.map(lambda daily: daily.swapaxes(0, 1).reshape(lanes, -1), series)
        hours = day_hours(dates, self.structure.intervals)
        bid = self._bid(levels, spreads, series, hours, dates.number[0])

        def by_day(leaf: Array) -> Array:
            if leaf.ndim == 1:
                return jnp.broadcast_to(leaf, (days, lanes))
            return leaf.reshape(lanes, days, -1).swapaxes(0, 1)

        bid = jax.tree.map(by_day, bid)
        # Details are summed over the days, so only the first may have them.
        return bid._replace(details={k: v.at[1:].set(0) for k, v in bid.details.items()})

    def _bid(
        self, levels: Levels, spreads: Spreads | None, series: Series, hours: Array, day: Array
    ) -> Bid:
        """`hours` is `(days, slots)`."""
        (plant, _, strategy, _), intervals = self.design, self.structure.intervals
        steps = intervals.steps_per_bid
        price = series.spot_price if strategy._knows_prices else series.spot_price_forecast
        if strategy._plans_once:
            settled = intervals.steps_per_settlement
            price, steps = hold(interval_mean(price, settled), settled), 1
        wind, solar = series.wind_forecast, series.solar_forecast
        if strategy._knows_generation:
            wind, solar = series.wind, series.solar
        step_hours = jnp.broadcast_to(hours.ravel(), price.shape)
        solar_mw = jnp.zeros_like(wind) if solar is None else plant.solar_mw[:, None] * solar
        price, up_price, down_price = (
            interval_mean(v, steps) for v in (price, *self._expected(price, spreads, series))
        )
        opens_day = jnp.arange(price.shape[1]) % (hours.shape[1] // steps) == 0
        outcome_mw = generation_mw(plant, series.wind, series.solar)
        outlook = Outlook(
            plant=plant,
            store=self.store,
            price=price,
            up_price=up_price,
            down_price=down_price,
            generation_mw=interval_mean(generation_mw(plant, wind, solar), steps),
            wind=interval_mean(wind, steps),
            solar_mw=interval_mean(solar_mw, steps),
            interval_hours=interval_mean(step_hours, steps) * steps,
            opens_day=jnp.broadcast_to(opens_day, price.shape),
            midnight_mwh=levels.estimated_mwh,
            last_bid=levels.last_bid,
            step_hours=step_hours,
            outcome_mw=outcome_mw if strategy._has_hindsight else None,
            steps_per_settlement=intervals.steps_per_settlement,
            scenario=self.scenario,
            day=day,
            knowledge=self.knowledge,
        )
        bid = strategy._bid(outlook, self.structure.solver)
        plan = jax.tree.map(lambda planned: hold(planned, hours.size // planned.shape[1]), bid.plan)
        return bid._replace(plan=plan)

    def _expected(
        self, price: Array, spreads: Spreads | None, series: Series
    ) -> tuple[Array, Array]:
        """What a shortage will cost and a surplus earn. A single price is expected at spot."""
        _, market, strategy, _ = self.design
        up_price = down_price = price
        if market.bid_minutes is None:
            return price, price
        if market.imbalance_pricing == "two-price" and strategy._knows_prices:
            up_price, down_price = series.up_price, series.down_price
        elif market.imbalance_pricing == "two-price" and spreads is not None:
            up_price, down_price = price + spreads.means[0], price - spreads.means[1]
        fee = market.imbalance_fee[:, None]
        return up_price + fee, down_price - fee


def day_hours(date: Date, intervals: Intervals) -> Array:
    return date.is_real.astype(float) * (intervals.step_minutes / 60)


def generation_mw(plant: Plant, wind: Array, solar: Array | None) -> Array:
    wind_mw = plant.wind_mw[:, None] * wind
    return wind_mw if solar is None else wind_mw + plant.solar_mw[:, None] * solar
