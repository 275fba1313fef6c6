"""The dispatch problem and its answer, as every solver sees them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import along_steps
from hppjax.core.parameters import pytree
from hppjax.core.status import Status
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Flows, LastExport, Store, wear_cost

SERIES = ("price", "generation_mw", "step_hours")  # the arguments that have a time axis


class Problem(NamedTuple):
    """Maximise sales less wear, plus the value of what is left (Das (1)-(13); Zhu (11)-(20))."""

    plant: Plant
    store: Store
    price: Array  # (lanes, steps), as are the next three
    generation_mw: Array
    step_hours: Array
    opens_day: Array  # True where the cycle cap starts afresh
    last_export: LastExport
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


class Answer(NamedTuple):
    """A schedule, and what the solvers know beyond it."""

    schedule: Schedule
    burns: Array  # (lanes, steps): where the relaxation gains by charging and discharging at once
    breaks_ramp: Array  # (lanes,), like the next
    penalty: Array  # the money that the solver charged itself for missing the goal or the ramp
    memo: Any = None  # what the solver can reuse when it solves again in other modes


def schedule_of(problem: Problem, flows: Flows) -> Schedule:
    """Price a solver's flows, taking them to be optimal."""
    final_mwh = flows.stored_mwh[:, -1]
    sales = problem.price * flows.export_mw * problem.step_hours
    wear = wear_cost(along_steps(problem.plant.battery), flows.battery_mw, problem.step_hours)
    goal_mwh = final_mwh if problem.goal_mwh is None else problem.goal_mwh
    return Schedule(
        objective=jnp.sum(sales - wear, axis=-1) + problem.end_value * final_mwh,
        gap=jnp.zeros_like(final_mwh),
        status=jnp.full(final_mwh.shape, Status.OPTIMAL.value, jnp.int32),
        end_shortfall_mwh=jnp.abs(goal_mwh - final_mwh),
        charge_mw=flows.charge_mw,
        discharge_mw=flows.discharge_mw,
        export_mw=flows.export_mw,
        curtailed_mw=flows.curtailed_mw,
        stored_mwh=flows.stored_mwh,
    )
