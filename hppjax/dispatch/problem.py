"""The dispatch problem and its answer, as every solver sees them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.battery.dynamics import Flows, Store, wear_cost
from hppjax.lanes import along_steps
from hppjax.parameters import pytree
from hppjax.plant import Plant


class Problem(NamedTuple):
    """Maximise sales less wear, plus the value of what is left (Das (1)-(13); Zhu (11)-(20))."""

    plant: Plant
    store: Store
    price: Array  # (lanes, steps), as are the next two
    generation_mw: Array
    step_hours: Array
    initial_mwh: Array  # (lanes,), as are the next two
    end_value: Array
    goal_mwh: Array | None


@pytree
class Schedule:
    """The answer to a batch of dispatch problems.

    Attributes:
        objective: Sales less wear, plus `end_value` times the final level. Money, `(...)`.
        gap: The most that any schedule could earn beyond `objective`. Money, `(...)`.
        status: An `hppjax.Status` for each problem, as an integer.
        end_shortfall_mwh: How far the final level is from `end_soc`, on either side.
        charge_mw: `(..., steps)`, like all that follow.
        discharge_mw: Never positive in a step that charges.
        export_mw: Negative when the plant imports.
        curtailed_mw: Generation that is spilled.
        stored_mwh: The level at the end of each step.
    """

    objective: Array
    gap: Array
    status: Array
    end_shortfall_mwh: Array
    charge_mw: Array
    discharge_mw: Array
    export_mw: Array
    curtailed_mw: Array
    stored_mwh: Array


def schedule_of(problem: Problem, flows: Flows, gap: Array, status: Array) -> Schedule:
    """Price a solver's flows."""
    final_mwh = flows.stored_mwh[:, -1]
    sales = problem.price * flows.export_mw * problem.step_hours
    wear = wear_cost(along_steps(problem.plant.battery), flows.battery_mw, problem.step_hours)
    goal_mwh = final_mwh if problem.goal_mwh is None else problem.goal_mwh
    return Schedule(
        objective=jnp.sum(sales - wear, axis=-1) + problem.end_value * final_mwh,
        gap=gap,
        status=status.astype(jnp.int32),
        end_shortfall_mwh=jnp.abs(goal_mwh - final_mwh),
        charge_mw=flows.charge_mw,
        discharge_mw=flows.discharge_mw,
        export_mw=flows.export_mw,
        curtailed_mw=flows.curtailed_mw,
        stored_mwh=flows.stored_mwh,
    )
