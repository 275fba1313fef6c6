"""Settlement: from bids and metered export to money (Das (15)-(18); Zhu (43)-(49))."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.market.rules import Market


class Intervals(NamedTuple):
    """A market's intervals, in steps of the data. Static."""

    step_minutes: int
    steps_per_bid: int
    steps_per_settlement: int

    @classmethod
    def of(cls, market: Market, step_minutes: int) -> "Intervals":
        # Data coarser than an interval is constant across it, so one step serves for all of them.
        settlement = max((market.settlement_minutes or 0) // step_minutes, 1)
        return cls(
            step_minutes, max((market.bid_minutes or 0) // step_minutes, settlement), settlement
        )


class Prices(NamedTuple):
    """Realised prices per MWh, `(lanes, steps)`."""

    spot: Array
    up: Array
    down: Array
    imbalance: Array


class Settlement(NamedTuple):
    """Sums over the steps, `(lanes,)`."""

    spot_revenue: Array
    regulation_revenue: Array
    imbalance_revenue: Array
    penalty_cost: Array
    sold_mwh: Array
    surplus_mwh: Array
    shortage_mwh: Array


def interval_mean(series: Array, steps: int) -> Array:
    return series if steps == 1 else series.reshape(*series.shape[:-1], -1, steps).mean(axis=-1)


def hold(series: Array, steps: int) -> Array:
    """Each interval's value in each of its steps."""
    return series if steps == 1 else jnp.repeat(series, steps, axis=-1)


def single_imbalance_price(spot: Array, up: Array, down: Array) -> Array:
    """The price of the direction that was regulated: the one further from spot, on its own side."""
    above, below = jnp.maximum(up - spot, 0), jnp.maximum(spot - down, 0)
    return jnp.where(below > above, down, jnp.where(above > 0, up, spot))


def settle(
    market: Market,
    intervals: Intervals,
    prices: Prices,
    bid_mw: Array,
    export_mw: Array,
    step_hours: Array,
    regulation_mw: Array | None = None,
) -> Settlement:
    """Pay bids and activated regulation, and each interval's net deviation from both as imbalance.

    All series are `(lanes, steps)` at the data's step, and hold whole bid intervals.
    """

    def per_interval(series: Array) -> Array:
        return interval_mean(series, intervals.steps_per_settlement)

    hours = per_interval(step_hours) * intervals.steps_per_settlement
    delivered_mwh = per_interval(export_mw) * hours
    sold_mwh = delivered_mwh if market.bid_minutes is None else per_interval(bid_mw) * hours
    imbalance_mwh, regulation_revenue = delivered_mwh - sold_mwh, jnp.zeros_like(hours[:, 0])
    if regulation_mw is not None:
        imbalance_mwh -= per_interval(regulation_mw) * hours
        price = single_imbalance_price(prices.spot, prices.up, prices.down)
        regulation_revenue = jnp.sum(regulation_mw * step_hours * price, axis=-1)
    surplus_mwh, shortage_mwh = jnp.maximum(imbalance_mwh, 0), jnp.maximum(-imbalance_mwh, 0)
    if market.imbalance_pricing == "two-price":
        paid = surplus_mwh * per_interval(prices.down) - shortage_mwh * per_interval(prices.up)
    else:
        paid = imbalance_mwh * per_interval(prices.imbalance)
    surplus_mwh, shortage_mwh = surplus_mwh.sum(axis=-1), shortage_mwh.sum(axis=-1)
    return Settlement(
        spot_revenue=jnp.sum(sold_mwh * per_interval(prices.spot), axis=-1),
        regulation_revenue=regulation_revenue,
        imbalance_revenue=paid.sum(axis=-1),
        penalty_cost=market.imbalance_fee * (surplus_mwh + shortage_mwh),
        sold_mwh=sold_mwh.sum(axis=-1),
        surplus_mwh=surplus_mwh,
        shortage_mwh=shortage_mwh,
    )
