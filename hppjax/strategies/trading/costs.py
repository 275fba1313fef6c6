"""What a trader expects to pay for leaving its position, as knees around a position of zero.

Series are `(intervals or 1, lanes)`.
"""

import jax.numpy as jnp
from jax import Array

from hppjax.core.payoff import Knee
from hppjax.optimise.chain.value_curve import Grid
from hppjax.strategies.stages import Outlook

# Both in widths of the grid. The first keeps energy for positions that must be delivered.
_RELUCTANCE = 0.28
_PROHIBITIVE = 1e3
_FORBIDDING = 30.0  # as good as that, and kinder to an interior-point method


def around(position_mw: Array, *knees: Knee) -> tuple[Knee, ...]:
    return tuple(knee._replace(export_mw=knee.export_mw + position_mw) for knee in knees)


def imbalance(outlook: Outlook, spreads: str, grid: Grid, *, may_deviate: bool) -> Knee:
    """`spreads` names the expectation. A plant that may not deviate heeds only the usual one."""
    fee = outlook.market.imbalance_fee[None]
    if not may_deviate:
        spreads, fee = "usual", fee + _RELUCTANCE * grid.width[None]
    sides = (outlook.expected[f"{spreads}_{side}_spread"].T for side in ("shortage", "surplus"))
    return Knee(jnp.zeros_like(fee), *(spread + fee for spread in sides))


def leaving_position(outlook: Outlook, grid: Grid) -> Knee:
    """For a reserve that is offered once energy has been sold."""
    if outlook.market.deliberate_imbalance:
        return imbalance(outlook, "usual", grid, may_deviate=False)
    cost = _FORBIDDING * grid.width[None]
    return Knee(jnp.zeros_like(cost), cost, cost)


def dead_band(outlook: Outlook) -> tuple[Knee, ...]:
    """A trader's schedule is its position."""
    market = outlook.market
    if market.dead_band_mw is None:
        return ()
    cost = jnp.maximum(outlook.expected["usual_premium_size"].T, market.dead_band_premium[None])
    return _beyond(market.dead_band_mw[None], cost, cost)


def spread(outlook: Outlook) -> Knee:
    cost = outlook.market.intraday_spread[None]
    return Knee(jnp.zeros_like(cost), cost, cost)


def cap(most_mw: Array | None, grid: Grid, instead: Knee | None = None) -> tuple[Knee, ...]:
    """What cannot be traded is not done, unless it can be left as imbalance `instead`."""
    if most_mw is None:
        return ()
    return _beyond(most_mw, *(instead[1:] if instead else [_PROHIBITIVE * grid.width[None]] * 2))


def _beyond(most_mw: Array, cost_below: Array, cost_above: Array) -> tuple[Knee, Knee]:
    nothing = jnp.zeros_like(cost_below)
    return Knee(-most_mw, cost_below, nothing), Knee(most_mw, nothing, cost_above)
