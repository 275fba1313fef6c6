"""From arrays to the kernels in numba: whole problems or bare chains, inside `jit` or outside."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from hppjax.optimise.chain.kernel import MARGIN_ROUNDINGS, Chain
from hppjax.optimise.chain.path import Path
from hppjax.optimise.problem import Problem
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.native import Native

_IN_PACKS = "hppjax.optimise.chain.numba_problems:in_packs"
_SINGLY = "hppjax.optimise.chain.numba_problems:singly"
MOST_TURNS = 60  # of the search for a budget's price
_MOST_NODES_PER_STEP = 500
_MOST_PACKED_STEPS = 128  # a pack's time grows with their square
_TASK_CELLS = 2**10  # lanes times steps that are worth waking a thread for
_SERIES_BESIDE_KNEES = 10


def problems_on_host(problem: Problem, wanted: Array | None) -> list[Array]:
    """The `outputs_of` a problem, with a search, for the `wanted` lanes."""
    tables, (lanes, steps) = tables_of(problem, jnp), problem.step_hours.shape
    found = outputs_of(lanes, steps, tables[0].dtype)
    return problem_solver(tables, steps, searches=problem.may_overlap)(wanted, tables, found)


def problem_solver(tables: Sequence[Any], steps: int, *, searches: bool) -> Native:
    """Takes the `tables_of` a problem, each `(lanes or 1, steps or 1)`."""
    segments = 3 + (len(tables) - 1 - _SERIES_BESIDE_KNEES) // 3  # curtailment always has one
    is_packed = steps <= _MOST_PACKED_STEPS
    task_lanes = (
        -(-_TASK_CELLS // (steps * WIDTH)) * WIDTH if is_packed else -(-_TASK_CELLS // steps)
    )
    options = options_of(segments, tables[0].dtype, searches)
    function = _IN_PACKS if is_packed else _SINGLY
    return Native(function, options, task_lanes, lane_axis=0, for_one_lane=_SINGLY)


def outputs_of(lanes: int, steps: int, dtype: np.dtype) -> list[ShapeDtypeStruct]:
    """Where the relaxation overlaps; the objective and the gap; and a `Schedule`'s series."""
    series = ShapeDtypeStruct((lanes, steps), dtype)
    return [series.update(dtype=bool), ShapeDtypeStruct((lanes, 2), dtype), *[series] * 5]


def tables_of(problem: Problem, xp: Any) -> list[Any]:
    """In NumPy or in JAX. Nothing is broadcast in time."""
    (price, knees, premium), limits, storage = problem.payoff, problem.limits, problem.storage
    numbers = [storage.floor_mwh, storage.ceiling_mwh, storage.charge_efficiency]
    numbers += [storage.discharge_efficiency, storage.decay_per_hour, storage.wear_cost]
    numbers += [problem.initial_mwh, problem.end_value]
    whole_mwh = [xp.zeros_like(storage.ceiling_mwh), storage.ceiling_mwh]
    numbers += whole_mwh if problem.goal_mwh is None else [problem.goal_mwh] * 2
    series = [problem.step_hours, price, premium, limits.generation_mw, limits.must_run_mw]
    series += [limits.output_mw, limits.intake_mw, limits.auxiliary_mw]
    series += [limits.charge_mw, limits.discharge_mw, *(part for knee in knees for part in knee)]
    table = xp.stack(xp.broadcast_arrays(*numbers), axis=-1)
    nothing = np.zeros((1,) * table.ndim, table.dtype)
    return [table, *(nothing if values is None else values for values in series)]


class Allowance(NamedTuple):
    """Of throughput. Each is `(lanes,)`."""

    most_mwh: Array  # the budget, with room for rounding
    budget_mwh: Array
    prohibitive_price: Array  # at which only a floor or a goal moves the battery
    stakes: Array  # money, of the size of a schedule's


class Bracket(NamedTuple):
    """Two schedules whose blend is the best within a budget. Lanes are the last axis."""

    over: Path
    within: Path
    gap: Array  # infinite if the floor alone takes more than the budget
    overlaps: Array


def chains_on_host(
    chain: Chain, allowance: Allowance | None, wanted: Array | None, searches: Array
) -> Bracket:
    """With no allowance the two are the same. Only the lanes of `searches` get a search."""
    (steps, segments, lanes), dtype = chain.cost.shape, chain.cost.dtype
    endless, nothing = jnp.full(lanes, jnp.inf, dtype), jnp.zeros(lanes, dtype)
    allowance = allowance or Allowance(endless, endless, nothing, nothing)
    numbers = jnp.stack([*chain[4:], *allowance, searches.astype(dtype)])
    given = [array.reshape(-1, lanes).T for array in (*chain[:4], numbers)]
    found = [ShapeDtypeStruct((lanes, steps), bool), ShapeDtypeStruct((lanes, 1), dtype)]
    found += [ShapeDtypeStruct((lanes, 2 * steps), dtype)] * 2
    function = "hppjax.optimise.chain.numba_budget:within_budget"
    options = *options_of(segments, dtype, True), MOST_TURNS
    solve = Native(function, options, -(-_TASK_CELLS // (4 * steps)), 0)
    overlaps, gap, *paths = solve(wanted, given, found)
    over, within = (Path(*jnp.split(path.T, 2)) for path in paths)
    return Bracket(over, within, gap[:, 0], overlaps.T)


def options_of(segments: int, dtype: np.dtype, searches: bool) -> tuple[Any, ...]:
    """A zero for each segment, and the `rounding` and `most_nodes` of `solve_chain`."""
    eps, most_nodes = float(np.finfo(dtype).eps), _MOST_NODES_PER_STEP if searches else None
    return (0.0,) * segments, (MARGIN_ROUNDINGS * eps, eps**0.75), most_nodes
