"""What a trader counts for the energy that is left at midnight."""

import jax.numpy as jnp
from jax import Array

from hppjax.optimise.chain.value_curve import Curve, Grid
from hppjax.plant.dynamics import Storage
from hppjax.strategies.stages import Outlook
from hppjax.strategies.trading.valuation import Horizon, Options, sweep

# The share of a day's departure from the usual prices that lasts into the next.
_LASTING = 0.55
_TOMORROWS_BAND = 0.55  # in widths of the grid


def at_gate_closure(options: Options, outlook: Outlook) -> Curve:
    """By default, what it would earn on a next day that is between this one and the usual."""
    today, storage = Horizon.of(options, outlook), outlook.storage
    grid = Grid.around(today.payoff.price)
    if (goal_mwh := options.goal_mwh(outlook.plant)) is not None:
        goal_mwh = jnp.clip(goal_mwh, storage.floor_mwh, storage.ceiling_mwh)
        return Curve(grid, jnp.broadcast_to(goal_mwh[None], grid.values.shape))
    if options.end_value is not None:
        return _around(storage, options.end_value, 1e-3 * grid.width)
    usual = outlook.mean(outlook.expected["usual_price"]).T
    price = usual + _LASTING * (today.payoff.price - usual)
    tomorrow, grid = today._replace(payoff=today.payoff._replace(price=price)), Grid.around(price)
    later = _around(storage, jnp.maximum(storage.discharge_value(grid.centre), 0), grid.width)
    return sweep(tomorrow, grid, later, _TOMORROWS_BAND).at_start


def once_cleared(options: Options, outlook: Outlook, end: Curve) -> Curve:
    """Part of what the forecast missed of the day's prices will last too."""
    if options.end_value is not None or options.foresight:
        return end
    surprise = outlook.expected["spot_price"] - outlook.expected["spot_price_forecast"]
    centre = end.grid.centre + _LASTING * surprise.mean(axis=1)
    return end._replace(grid=end.grid._replace(centre=centre))


def _around(storage: Storage, value: Array, band: Array) -> Curve:
    """Energy is worth the less the more there is, within a band around `value`."""
    grid = Grid(value, band)
    share = jnp.clip(0.5 + (value[None] - grid.values) / band[None], 0, 1)
    room_mwh = storage.ceiling_mwh - storage.floor_mwh
    return Curve(grid, storage.floor_mwh[None] + room_mwh[None] * share)
