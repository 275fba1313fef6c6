"""One delivery day, step by step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hppjax.battery.dynamics import Flows, Store, step_battery, step_plant
from hppjax.lanes import transposed
from hppjax.market.settlement import Intervals
from hppjax.plant import Plant
from hppjax.strategies.bidders import Plan
from hppjax.strategies.controllers import Moment, Request


class Levels(NamedTuple):
    stored_mwh: Array
    # Das (9): the true level until gate closure, and from there what the running plan makes of it.
    estimated_mwh: Array


def operate(
    control: Callable[[Moment], Request],
    plant: Plant,
    store: Store,
    intervals: Intervals,
    stored_mwh: Array,
    plan: Plan,
    generation_mw: Array,
    step_hours: Array,
    is_before_gate: Array,
) -> tuple[Levels, Flows]:
    """Run a controller through a day. Returns the levels at midnight, and the day's flows.

    `plan` and `generation_mw` are `(lanes, slots)`; `step_hours` and `is_before_gate` `(slots,)`.
    """
    nothing = jnp.zeros_like(stored_mwh)

    def step(carry: tuple[Levels, Array], inputs: tuple) -> tuple[tuple[Levels, Array], Flows]:
        levels, imbalance_mwh = carry
        plan, generation_mw, hours, is_before_gate, opens_interval = inputs
        if intervals.steps_per_settlement == 1:
            imbalance_mwh = nothing
        imbalance_mwh = jnp.where(opens_interval, 0, imbalance_mwh)
        request = control(
            Moment(plant, plan, generation_mw, imbalance_mwh, intervals.step_minutes / 60)
        )
        flows = step_plant(plant, store, levels.stored_mwh, generation_mw, *request, hours)
        _, planned_mwh = step_battery(store, levels.estimated_mwh, plan.battery_mw, hours)
        levels = Levels(flows.stored_mwh, jnp.where(is_before_gate, flows.stored_mwh, planned_mwh))
        return (levels, imbalance_mwh + (flows.export_mw - plan.bid_mw) * hours), flows

    opens_interval = jnp.arange(len(step_hours)) % intervals.steps_per_settlement == 0
    inputs = (*transposed((plan, generation_mw)), step_hours, is_before_gate, opens_interval)
    (levels, _), flows = lax.scan(step, (Levels(stored_mwh, stored_mwh), nothing), inputs)
    return levels, transposed(flows)
