"""A trader's orders in an auction: the export that it wants at each price."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import transposed
from hppjax.core.payoff import Payoff
from hppjax.optimise.chain.value_curve import Path
from hppjax.optimise.merit_order import wanted_export_mw
from hppjax.plant.limits import Limits
from hppjax.strategies.stages import Order, Plan
from hppjax.strategies.trading.valuation import Valuation


def plan_of(payoff: Payoff, limits: Limits, battery_mw: Array) -> Plan:
    """With the generation that pays."""
    export_mw = limits.reachable_export_mw(wanted_export_mw(payoff, limits), battery_mw)
    return Plan(export_mw, battery_mw, limits.curtailed_mw(battery_mw, export_mw))


def fixed_plan(valuation: Valuation, path: Path) -> Plan:
    horizon = valuation.horizon
    battery_mw = horizon.along.battery_mw(path.move_mwh, horizon.hours)
    return transposed(plan_of(horizon.payoff, horizon.limits, battery_mw))


def limit_order(
    valuation: Valuation,
    path: Path,
    payoff_at: Callable[[Array], Payoff],
    ignored: Array,
) -> Order:
    """Generation is offered down to the price at which curtailing pays as well.

    The battery's curve is its marginal value of stored energy, on its planned path. Intervals clear
    each on their own, so a dear day could sell more than it holds. It therefore ignores so many
    widths of the grid of any surprise in the price, `(lanes,)`.
    """
    horizon, curve = valuation.horizon, valuation.by_interval

    def plan_at(price: Array) -> Plan:
        price, most = price.T, (ignored * curve.grid.width)[None]
        heeded = jnp.clip(horizon.payoff.price, price - most, price + most)
        stairs = horizon._replace(payoff=payoff_at(heeded)).stairs
        move_mwh = stairs.best_move_mwh(curve, path.before_mwh)
        if path.cycles is not None:
            move_mwh = path.cycles.allowed_mwh(move_mwh, path.before_mwh)
        battery_mw = horizon.along.battery_mw(move_mwh, horizon.hours)
        return transposed(plan_of(payoff_at(price), horizon.limits, battery_mw))

    return plan_at
