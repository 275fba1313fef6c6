"""Settlement: from bids and metered export to money (Das (15)-(18); Zhu (43)-(49))."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.user_functions import ask_each_lane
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


class Metered(NamedTuple):
    """A day, by settlement interval. Like `Payments`, it is promised to a user's own rule."""

    hours: Array
    sold_mwh: Array
    regulation_mwh: Array
    delivered_mwh: Array
    imbalance_mwh: Array
    spot_price: Array
    up_price: Array
    down_price: Array
    imbalance_price: Array


class Payments(NamedTuple):
    spot_revenue: Array
    regulation_revenue: Array
    imbalance_revenue: Array
    penalty_cost: Array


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
) -> dict[str, Array]:
    """Pay bids and activated regulation, and each interval's net deviation from both as imbalance.

    All series are `(lanes, steps)` at the data's step, and hold whole bid intervals. Returns
    sums over the steps, by the fields of `Result`.
    """

    def per_interval(series: Array) -> Array:
        return interval_mean(series, intervals.steps_per_settlement)

    hours = per_interval(step_hours) * intervals.steps_per_settlement
    delivered_mwh = per_interval(export_mw) * hours
    sold_mwh = delivered_mwh if market.bid_minutes is None else per_interval(bid_mw) * hours
    regulation_mwh = regulation_revenue = jnp.zeros_like(hours)
    imbalance_mwh = delivered_mwh - sold_mwh
    if regulation_mw is not None:
        regulation_mwh = per_interval(regulation_mw) * hours
        imbalance_mwh -= regulation_mwh
        price = single_imbalance_price(prices.spot, prices.up, prices.down)
        regulation_revenue = per_interval(regulation_mw * price) * hours
    energies = sold_mwh, regulation_mwh, delivered_mwh, imbalance_mwh
    day = Metered(hours, *energies, *map(per_interval, prices))
    surplus_mwh, shortage_mwh = jnp.maximum(imbalance_mwh, 0), jnp.maximum(-imbalance_mwh, 0)
    if market.imbalance_pricing == "two-price":
        paid = surplus_mwh * day.down_price - shortage_mwh * day.up_price
    else:
        paid = imbalance_mwh * day.imbalance_price
    fee = market.imbalance_fee[:, None] * (surplus_mwh + shortage_mwh)
    payments = Payments(sold_mwh * day.spot_price, regulation_revenue, paid, fee)
    if market.settlement_rule is not None:
        payments = ask_each_lane("settlement_rule", market.settlement_rule, day, payments)
        payments = Payments(*(jnp.where(hours > 0, money, 0) for money in payments))
    amounts = {"sold_mwh": sold_mwh, "surplus_mwh": surplus_mwh, "shortage_mwh": shortage_mwh}
    return {name: v.sum(axis=-1) for name, v in (payments._asdict() | amounts).items()}
