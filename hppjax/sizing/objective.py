"""What a search maximises, and its slope in each size."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.cores import core_count, map_compiled, on_cpu
from hppjax.engine.backtest import Setup, result_of
from hppjax.engine.chunks import run_chunks
from hppjax.engine.day_loop import Job
from hppjax.engine.design import Structure
from hppjax.errors import InputError
from hppjax.finance import Costs, appraise, cvar, mean
from hppjax.lanes import working_precision
from hppjax.sizing.space import Sizes
from hppjax.status import Status

_FEWEST_SCENARIOS_A_CORE = 8


class Goal(NamedTuple):
    """The mean NPV, of which a share gives way to the mean of the worst scenarios."""

    cvar_weight: float
    cvar_level: float

    def of(self, npv: Array, probability: Array | None) -> Array:
        tail = cvar(npv, self.cvar_level, probability)
        return (1 - self.cvar_weight) * mean(npv, probability) + self.cvar_weight * tail


class Objective(NamedTuple):
    setup: Setup
    costs: Costs
    goal: Goal

    def evaluate(self, sizes: Sizes) -> tuple[float, Sizes]:
        """XLA would run one gradient on one core, so each core gets scenarios of its own."""
        prepared = self.setup.prepared
        count = prepared.scenario_count
        groups = min(core_count(), max(count // _FEWEST_SCENARIOS_A_CORE, 1)) if on_cpu() else 1
        scenarios = np.minimum(np.arange(count + -count % groups, dtype=np.int32), count - 1)
        numbers = working_precision((sizes, self.costs))
        static = {"structure": self.setup.structure, "hours": prepared.calendar.hours}
        run = functools.partial(_by_scenario, *numbers, self.setup.job, **static)
        parts = map_compiled(run, list(scenarios.reshape(groups, -1)))
        npv, slopes, status = jax.tree.map(lambda *v: np.concatenate(v)[:count], *parts)
        if status.max() >= Status.UNSOLVED or not np.isfinite([npv, *slopes]).all():
            listed = ", ".join(f"{name} {size:g}" for name, size in sizes._asdict().items())
            cause = Status(max(status.max(), Status.UNSOLVED)).message
            raise InputError(f"The backtest failed at {listed}. {cause} Or narrow the bounds.")
        value, weights = _goal_and_weights(self.goal, npv, prepared.probability)
        return float(value), Sizes(*(float(np.asarray(weights) @ slope) for slope in slopes))


@jax.jit
def _goal_and_weights(goal: Goal, npv: Array, probability: Array | None) -> tuple[Array, Array]:
    return jax.value_and_grad(goal.of)(npv, probability)


@jax.jit(static_argnames=("structure", "hours"))
def _by_scenario(
    sizes: Sizes, costs: Costs, job: Job, scenarios: Array, *, structure: Structure, hours: float
) -> Any:
    """Each scenario has its own copy of the sizes, so one backward pass gives each its slopes."""

    def total(copies: Sizes) -> tuple[Array, tuple[Array, Array]]:
        plant = copies.in_plant(job.design.plant)
        sized = job._replace(design=job.design._replace(plant=plant), common_bid=None)
        totals = run_chunks(sized, structure, scenarios.shape, scenarios[:, None], None)[0]
        result = result_of(totals, jnp.ones(scenarios.shape, bool), hours)
        npv = appraise(plant, costs, result).npv[:, 0]
        return npv.sum(), (npv, result.status[:, 0])

    copies = Sizes(*(jnp.broadcast_to(size, scenarios.shape) for size in sizes))
    slopes, (npv, status) = jax.grad(total, has_aux=True)(copies)
    return npv, slopes, status
