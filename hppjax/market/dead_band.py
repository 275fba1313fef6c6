"""The charge for missing one's own schedule by more than a dead band.

It is Energinet's settlement of power imbalance, as Zhu's group computes it.
"""

import jax.numpy as jnp
from jax import Array

from hppjax.market.rules import Market
from hppjax.market.settlement import Intervals, Prices, interval_mean


def dead_band_totals(
    market: Market,
    intervals: Intervals,
    prices: Prices,
    position_mw: Array,
    schedule_mw: Array,
    export_mw: Array,
    step_hours: Array,
) -> dict[str, Array]:
    """The charge, by settlement interval, and the time outside the band, by step (Zhu, Table 5)."""
    assert market.dead_band_mw is not None
    steps, band_mw = intervals.steps_per_settlement, market.dead_band_mw[:, None]
    # A schedule often is the position, and the charge jumps there, so rounding must not decide.
    size_mw = jnp.abs(position_mw).max(axis=-1, keepdims=True) + band_mw
    rounding_mw = float(jnp.finfo(export_mw.dtype).eps) ** 0.6 * size_mw
    is_missed = jnp.abs(export_mw - schedule_mw) > band_mw + rounding_mw
    position, schedule, export = (
        interval_mean(series, steps) for series in (position_mw, schedule_mw, export_mw)
    )
    side = jnp.where(export > schedule, 1, -1).astype(float)
    price = _price(
        side,
        Prices(*(interval_mean(series, steps) for series in prices)),
        market.dead_band_premium[:, None],
        side * (schedule - position),
        side * (export - position) > rounding_mw,
        rounding_mw,
    )
    excess_mw = jnp.maximum(jnp.abs(export - schedule) - band_mw, 0)
    cost = excess_mw * price * interval_mean(step_hours, steps) * steps
    return {
        "special_imbalance_cost": cost.sum(axis=-1),
        "missed_plan_hours": jnp.where(is_missed, step_hours, 0).sum(axis=-1),
    }


def _price(
    side: Array, prices: Prices, premium: Array, lead_mw: Array, crosses: Array, rounding_mw: Array
) -> Array:
    """For each MWh of excess. Missing downwards mirrors missing upwards, with `side` -1.

    `lead_mw` is how far the schedule is beyond the position on that side, and `crosses` whether the
    export is.
    """
    # Seen from above: what a surplus earns, and what a shortage costs, over spot less the premium.
    earns = side * (jnp.where(side > 0, prices.down, prices.up) - prices.spot) + premium
    costs = side * (jnp.where(side > 0, prices.up, prices.down) - prices.spot) + premium
    spread = prices.up - prices.down
    return jnp.select(
        [lead_mw > rounding_mw, lead_mw >= -rounding_mw, crosses],
        [jnp.maximum(earns, 0), jnp.maximum(earns, spread), spread],
        costs,
    )
