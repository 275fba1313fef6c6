"""Find, on the host, which of two variables is zero in each step of a banded programme."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.optimise.convex.accuracy import Accuracy, accuracy_on_host
from hppjax.optimise.convex.banded import Banded, Entry
from hppjax.optimise.convex.pattern import pattern_of
from hppjax.optimise.convex.programme import Point, Programme
from hppjax.runtime.cores import core_count, map_on_threads
from hppjax.runtime.host import WIDTH, call_on_host, read_only

# Nodes times steps: a long horizon gets fewer nodes, as each takes longer.
_MOST_NODE_STEPS = 500_000
_FEWEST_NODES = 20
# Lanes times steps from which threads start: for lanes that all need a search, and for any lanes.
_THREADED_SEARCH_CELLS, _THREADED_CELLS = 2000, 6500


class Verdict(NamedTuple):
    """One of two modes for each step, or none."""

    modes: Array  # (lanes, steps), int8: -1 or 1, and 0 where the choice is left free
    gap: Array  # (lanes,): 0 if the modes are proven best, else a bound on their loss


class Choice(NamedTuple):
    """Mode 1 leaves the first of the `columns` free and holds the second at zero; -1 the reverse.

    A step needs a mode where both columns, times their `weights` `(2, lanes)`, are above zero.
    Only the first `steps` steps count.
    """

    columns: tuple[int, int]
    weights: Array
    steps: int


def best_modes(programme: Programme, choice: Choice, wanted: Array) -> Verdict:
    """A mode for every step of the wanted lanes."""
    shapes = {"gap": (), "leaning": (choice.steps,)}
    gap, modes = _call(programme, choice, wanted, shapes, True, _THREADED_SEARCH_CELLS)
    return Verdict(modes.T.astype(jnp.int8), gap)


def best_point(programme: Programme, choice: Choice, exact: bool) -> tuple[Point, Verdict]:
    """The optimum in the best modes, or else in rounded ones. If it fails, the gap is infinite."""
    columns, steps, lanes = programme.cost.shape
    parts = 4 * columns + len(programme.target)
    shapes = {"gap": (), "modes": (choice.steps,), "points": (parts, steps)}
    wanted = jnp.ones(lanes, bool)
    gap, modes, points = _call(programme, choice, wanted, shapes, exact, _THREADED_CELLS)
    # What a failed lane leaves would put NaN into a gradient, even where its answer is not used.
    points = jnp.where((gap < jnp.inf)[None, None], points, 0.5)
    point = Point(*jnp.split(points, columns * np.arange(1, 5)))
    return point, Verdict(modes.T.astype(jnp.int8), gap)


def _call(
    programme: Programme,
    choice: Choice,
    wanted: Array,
    shapes: dict[str, tuple[int, ...]],
    exact: bool,
    threaded_cells: int,
) -> list[Array]:
    """Some fields of `Best`. All lanes travel as one block, so that nothing is transposed."""
    matrix, dtype = programme.matrix, programme.cost.dtype
    assert isinstance(matrix, Banded)
    arrays = (wanted.astype(dtype), choice.weights, jnp.stack(matrix.values), *programme[1:])
    accuracy = accuracy_on_host(dtype)
    search = functools.partial(
        _search, matrix.entries, choice.columns, choice.steps, accuracy, exact
    )
    fill = functools.partial(
        _fill, search, tuple(shapes), max(threaded_cells // choice.steps, WIDTH)
    )
    results = [(*shape, len(wanted)) for shape in shapes.values()]
    found = call_on_host(fill, [array[None] for array in arrays], wanted.any()[None], results, None)
    return [array[0] for array in found]


def _fill(
    search: Callable[..., Any],
    names: tuple[str, ...],
    threaded_lanes: int,
    blocks: np.ndarray,
    given: list[np.ndarray],
    found: list[np.ndarray],
) -> None:
    """There are several blocks under `vmap`, whose lanes are then taken together."""

    def joined(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(array, 0, -2)
        return read_only(array.reshape(*array.shape[:-2], -1).astype(np.float64, copy=False))

    wanted, *arrays = map(joined, given)
    lanes, size = np.flatnonzero(wanted), given[0].shape[-1]
    for array in found if len(lanes) < len(wanted) else ():
        array[...] = 0

    def solve(some: np.ndarray) -> None:
        best = search(some, *arrays)
        is_run = len(wanted) == size and some[-1] - some[0] == len(some) - 1
        index = (0, slice(some[0], some[-1] + 1)) if is_run else np.divmod(some, size)
        for name, array in zip(names, found, strict=True):
            np.moveaxis(array, 0, -2)[..., *index] = getattr(best, name)

    tasks = min(core_count(), len(lanes)) if len(lanes) > threaded_lanes else 1
    list(map_on_threads(solve, np.array_split(lanes, tasks)))


def _search(
    entries: tuple[Entry, ...],
    columns: tuple[int, int],
    steps: int,
    accuracy: Accuracy,
    exact: bool,
    lanes: np.ndarray,
    weights: np.ndarray,
    *arrays: np.ndarray,
) -> Any:
    from hppjax.optimise.convex.on_host import HostProgrammes, HostSolver
    from hppjax.optimise.search.branch_and_bound import Pairs, branch_and_bound

    solver = HostSolver(pattern_of(entries), HostProgrammes(*arrays), accuracy)
    most_nodes = max(_MOST_NODE_STEPS // steps, _FEWEST_NODES) if exact else 1
    return branch_and_bound(solver, Pairs(columns, weights, steps), lanes, most_nodes)
