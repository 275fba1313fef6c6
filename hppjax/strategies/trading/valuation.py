"""What stored energy is worth to a trader through a day.

Series are `(intervals, lanes)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import ratio, transposed
from hppjax.core.payoff import Payoff
from hppjax.optimise.chain import value_curve
from hppjax.optimise.chain.value_curve import Curve, Grid, Path, Stairs
from hppjax.plant.dynamics import Storage
from hppjax.plant.limits import Limits
from hppjax.strategies.stages import Outlook

# The wear prices, in widths of the grid, among which a cycle cap finds its own.
_CAP_PRICES = (0.0, 0.2, 0.5, 1.0, 2.0, 5.0)
_BAND = 0.2  # in which a price lies around what is expected, likewise


class Options(NamedTuple):
    """Those of a `Trader`, with its numbers as `(lanes,)`."""

    foresight: bool
    price_limits: bool
    end_soc: Array | None
    end_value: Array | None
    has_quadratic_wear: bool

    def goal_mwh(self, outlook: Outlook) -> Array | None:
        return None if self.end_soc is None else self.end_soc * outlook.plant.battery.energy_mwh


class Horizon(NamedTuple):
    """A day as it is expected."""

    storage: Storage  # (lanes,)
    payoff: Payoff
    limits: Limits
    hours: Array
    has_quadratic_wear: bool

    @classmethod
    def of(cls, options: Options, outlook: Outlook) -> "Horizon":
        series = transposed((outlook.payoff, outlook.limits, outlook.hours))
        return cls(outlook.storage, *series, options.has_quadratic_wear)

    @property
    def along(self) -> Storage:
        return jax.tree.map(lambda leaf: leaf[None], self.storage)

    @property
    def surviving(self) -> Array:
        """The share of the energy stored at midnight that outlasts each interval."""
        return self.along.retention(jnp.cumsum(self.hours[:, :1], axis=0))

    @property
    def stairs(self) -> Stairs:
        parts = self.along, self.payoff, self.limits, self.hours, self.surviving
        return Stairs.of(*parts, has_quadratic_wear=self.has_quadratic_wear)

    def with_more_wear(self, wear_cost: Array) -> "Horizon":
        storage = self.storage._replace(wear_cost=self.storage.wear_cost + wear_cost)
        return self._replace(storage=storage)


class Valuation(NamedTuple):
    horizon: Horizon  # its wear has the price of a cycle cap in it
    stairs: Stairs
    at_start: Curve
    by_interval: Curve  # at each one's end

    def path(self, stored_mwh: Array, cap_mwh: Array | None = None) -> Path:
        return value_curve.best_path(self.stairs, self.by_interval, stored_mwh, cap_mwh)


def value_day(horizon: Horizon, end: Curve, stored_mwh: Array) -> Valuation:
    """A cycle cap becomes the wear price at which the plan from `stored_mwh` just keeps it."""
    grid = Grid.around(horizon.payoff.price)
    if (cap_mwh := horizon.storage.daily_throughput_mwh) is None:
        return sweep(horizon, grid, end)

    def throughput_mwh(widths: Array) -> Array:
        tried = sweep(horizon.with_more_wear(widths * grid.width), grid, end)
        return jnp.abs(tried.path(stored_mwh).move_mwh).sum(axis=0)

    prices = jnp.asarray(_CAP_PRICES)
    used_mwh = lax.cummin(lax.map(throughput_mwh, prices))
    over_mwh, saved_mwh = used_mwh[:-1] - cap_mwh[None], used_mwh[:-1] - used_mwh[1:]
    share = jnp.clip(ratio(over_mwh, saved_mwh + 0.05 * cap_mwh[None]), 0, 1)
    widths = (share * jnp.diff(prices)[:, None]).sum(axis=0)
    return sweep(horizon.with_more_wear(widths * grid.width), grid, end)


def sweep(horizon: Horizon, grid: Grid, end: Curve, band: float = _BAND) -> Valuation:
    stairs = horizon.stairs
    end_mwh = end.level_mwh(grid.values / horizon.surviving[-1:])
    moves_mwh = value_curve.expected_moves_mwh(stairs, grid, band * grid.width)
    swept = value_curve.sweep_back(horizon.storage, moves_mwh, stairs.retention, end_mwh)
    return Valuation(horizon, stairs, *(Curve(grid, levels_mwh) for levels_mwh in swept))
