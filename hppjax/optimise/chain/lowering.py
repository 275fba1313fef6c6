"""The storage problem as a chain: each step's money as a function of the energy that it stores.

The stairs of the merit order are the segments. The battery's own switch between charging and
discharging splits one of them, so a price alone gives three, and each knee one more.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import transposed
from hppjax.core.payoff import Payoff
from hppjax.optimise.chain.kernel import Chain
from hppjax.optimise.floor import holdable_floor
from hppjax.optimise.merit_order import export_prices, merged, stair_ends_mw, with_curtailment
from hppjax.optimise.problem import Problem
from hppjax.plant.dynamics import Storage
from hppjax.plant.limits import Limits


def chain_of(problem: Problem) -> Chain:
    """Its costs rise, except at zero where charging and discharging at once would pay."""
    storage = jax.tree.map(lambda leaf: leaf[None], problem.storage)
    payoff, limits, hours = transposed((problem.payoff, problem.limits, problem.step_hours))
    edges_mw, cost = stairs_of(storage, payoff, limits)
    ends = problem.initial_mwh, problem.end_value, problem.goal_mwh
    return chain_for(problem.storage, hours, edges_mw, cost, *ends)


def stairs_of(storage: Storage, payoff: Payoff, limits: Limits) -> tuple[list[Array], list[Array]]:
    """Falling net discharges, and the cost per MWh stored between each two. All broadcast."""
    prices = with_curtailment(export_prices(payoff), payoff, limits)
    ends_mw = stair_ends_mw(prices, payoff, limits)
    charge_mw, discharge_mw = limits.most_battery_mw
    # From here on, from the most discharge to the most charge.
    prices, ends_mw = prices[::-1], ends_mw[::-1]
    within_mw = [jnp.clip(end_mw, -charge_mw, discharge_mw) for end_mw in ends_mw]
    inner_mw = merged(within_mw, 0.0) if within_mw else [jnp.zeros_like(charge_mw)]
    if limits.may_force_moves:
        inner_mw = [jnp.clip(edge_mw, -charge_mw, discharge_mw) for edge_mw in inner_mw]
    inner_cost = [
        jnp.where(end_mw > 0, storage.discharge_value(dearer), storage.charge_cost(cheaper))
        for end_mw, cheaper, dearer in zip(ends_mw, prices, prices[1:], strict=False)
    ]
    cost = [storage.discharge_value(prices[0]), *inner_cost, storage.charge_cost(prices[-1])]
    return [discharge_mw, *inner_mw, -charge_mw], cost


def chain_for(
    storage: Storage,
    hours: Array,
    edges_mw: Sequence[Array],
    cost: Sequence[Array],
    initial_mwh: Array,
    end_value: Array,
    goal_mwh: Array | None,
) -> Chain:
    """`edges_mw` are falling net discharges, one of them zero.

    `cost` is per MWh stored between two. Series are `(steps, lanes)`.
    """
    along = jax.tree.map(lambda leaf: leaf[None], storage)
    edges_mwh = [along.move_mwh(edge_mw, hours) for edge_mw in edges_mw]
    retention, ceiling_mwh = along.retention(hours), storage.ceiling_mwh
    floor_mwh = holdable_floor(
        storage.floor_mwh, ceiling_mwh, initial_mwh, edges_mwh[-1], retention
    )
    end_low_mwh, end_high_mwh = floor_mwh[-1], ceiling_mwh
    if goal_mwh is not None:
        end_low_mwh = end_high_mwh = jnp.clip(goal_mwh, end_low_mwh, end_high_mwh)
    return Chain(
        edges_mwh=jnp.stack(edges_mwh, axis=1),
        cost=jnp.stack([jnp.broadcast_to(each, hours.shape) for each in cost], axis=1),
        retention=retention,
        floor_mwh=floor_mwh,
        ceiling_mwh=ceiling_mwh,
        initial_mwh=initial_mwh,
        end_value=end_value,
        end_low_mwh=end_low_mwh,
        end_high_mwh=end_high_mwh,
    )
