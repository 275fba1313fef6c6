"""What a trader counts for the energy that is left at midnight."""

import jax.numpy as jnp
from jax import Array

from hppjax.optimise.chain.value_curve import Curve, Grid
from hppjax.plant.dynamics import Storage
from hppjax.strategies.stages import Outlook
from hppjax.strategies.trading.valuation import Horizon, Options, sweep

_FADING_HOURS = 36.0  # of a price's departure from the usual
_LASTING = 0.7  # the share of the evening's surprise that tomorrow's prices keep
_DISCOUNT = 0.1  # in widths of the grid: tomorrow's plan is made as if its prices were known


def at_gate_closure(options: Options, outlook: Outlook) -> Curve:
    """By default, what it would earn on a usual day that starts where this one ends."""
    today, storage = Horizon.of(options, outlook._replace(holdings=None)), outlook.storage
    grid = Grid.around(today.payoff.price)
    if (goal_mwh := options.goal_mwh(outlook.plant)) is not None:
        goal_mwh = jnp.clip(goal_mwh, storage.floor_mwh, storage.ceiling_mwh)
        return Curve(grid, jnp.broadcast_to(goal_mwh[None], grid.values.shape))
    if options.end_value is not None:
        return _around(storage, options.end_value, 1e-3 * grid.width)
    usual = outlook.mean(outlook.expected["usual_price"]).T
    lasting = jnp.exp(-jnp.cumsum(today.hours[:, :1], axis=0) / _FADING_HOURS)
    price = usual + lasting * (today.payoff.price - usual)[-1:]
    tomorrow, grid = today._replace(payoff=today.payoff._replace(price=price)), Grid.around(price)
    later = _around(storage, jnp.maximum(storage.discharge_value(grid.centre), 0), grid.width)
    return _raised(sweep(tomorrow, grid, later).at_start, -_DISCOUNT * grid.width)


def once_cleared(options: Options, outlook: Outlook, end: Curve) -> Curve:
    """Part of what the forecast missed of the day's last price will last too."""
    if options.end_value is not None or options.foresight:
        return end
    surprise = outlook.expected["spot_price"] - outlook.expected["spot_price_forecast"]
    return _raised(end, _LASTING * surprise[:, -1])


def _raised(curve: Curve, by: Array) -> Curve:
    return curve._replace(grid=curve.grid._replace(centre=curve.grid.centre + by))


def _around(storage: Storage, value: Array, band: Array) -> Curve:
    """Energy is worth the less the more there is, within a band around `value`."""
    grid = Grid(value, band)
    share = jnp.clip(0.5 + (value[None] - grid.values) / band[None], 0, 1)
    room_mwh = storage.ceiling_mwh - storage.floor_mwh
    return Curve(grid, storage.floor_mwh[None] + room_mwh[None] * share)
