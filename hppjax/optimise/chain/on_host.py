"""From arrays to the kernels in numba: whole problems or bare chains, inside `jit` or outside."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.optimise.chain.kernel import MARGIN_ROUNDINGS, Chain
from hppjax.optimise.problem import Problem
from hppjax.runtime.host import call_on_host, read_only

_MOST_NODES_PER_STEP = 500
_THREADED_CELLS = 20_000


def problems_on_host(problem: Problem, wanted: Array) -> list[Array]:
    """The outputs of `solve_problems`, with a search, for the `wanted` lanes."""
    arrays, steps = tables_of(problem, jnp), problem.step_hours.shape[1:]
    return call_on_host(_fill_problems, arrays, wanted, [(), (), *[steps] * 6], _THREADED_CELLS)


def _fill_problems(lanes: np.ndarray, given: list, found: list) -> None:
    rows = np.tile(np.arange(len(found[0]), dtype=np.int64), (len(given), 1))
    solve_problems(True, rows, lanes, given, found)


def solve_problems(
    searches: bool,
    rows: np.ndarray,
    lanes: np.ndarray,
    tables: Sequence[np.ndarray],
    found: Sequence[np.ndarray],
) -> None:
    """Fill in `found` for some `lanes`: objective and gap, then losses and a `Schedule`'s series.

    `rows` picks each lane's row of each of the `tables_of` a problem. The losses may have no rows.
    """
    from hppjax.optimise.chain.numba_problems import segments_for, solve_lanes

    numbers, *series = map(read_only, tables)
    options = _options(found[0].dtype, found[-1].shape[1] * searches)
    given = segments_for(len(series)), lanes, rows, numbers, tuple(series), options
    solve_lanes(*given, found[0], found[1], tuple(found[2:]))


def tables_of(problem: Problem, xp: Any) -> list[Any]:
    """In the order that `solve_lanes` takes, in NumPy or in JAX. Nothing is broadcast in time."""
    (price, knees, premium), limits, storage = problem.payoff, problem.limits, problem.storage
    numbers = [storage.floor_mwh, storage.ceiling_mwh, storage.charge_efficiency]
    numbers += [storage.discharge_efficiency, storage.decay_per_hour, storage.wear_cost]
    numbers += [problem.initial_mwh, problem.end_value]
    numbers += [problem.end_value * np.nan if problem.goal_mwh is None else problem.goal_mwh]
    series = [problem.step_hours, price, premium, limits.generation_mw, limits.must_run_mw]
    series += [limits.output_mw, limits.intake_mw, limits.auxiliary_mw]
    series += [limits.charge_mw, limits.discharge_mw, *(part for knee in knees for part in knee)]
    nothing = xp.zeros_like(limits.auxiliary_mw)
    table = xp.stack(xp.broadcast_arrays(*numbers), axis=-1)
    return [table, *(nothing if values is None else values for values in series)]


def chains_on_host(chain: Chain, searches: Array) -> list[Array]:
    """Each lane's gap, moves and stored energy. Only those of `searches` get a search."""
    ends = jnp.stack([*chain[4:], searches.astype(chain.cost.dtype)])
    arrays = [jnp.moveaxis(array, -1, 0) for array in (*chain[:4], ends)]
    shapes = [(), *[chain.retention.shape[:1]] * 2]
    return call_on_host(_fill_chains, arrays, jnp.ones_like(searches), shapes, _THREADED_CELLS)


def _fill_chains(lanes: np.ndarray, given: list, found: list) -> None:
    from hppjax.optimise.chain.numba_paths import solve_chains

    (_, steps, segments), dtype = given[1].shape, found[0].dtype
    chains = (array[lanes].astype(np.float64) for array in given)
    gap, paths = solve_chains((0.0,) * segments, *chains, _options(dtype, steps))
    found[0][lanes], found[1][lanes], found[2][lanes] = gap, paths[:, 0], paths[:, 1]


def _options(dtype: np.dtype, searched_steps: int) -> tuple[float, float, int]:
    """Those of `solve_lane`."""
    eps = float(np.finfo(dtype).eps)
    most_nodes = _MOST_NODES_PER_STEP * searched_steps if searched_steps else -1
    return MARGIN_ROUNDINGS * eps, eps**0.75, most_nodes
