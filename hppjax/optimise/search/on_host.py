"""Find, on the host, which of two variables is zero in each step of a banded programme."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from hppjax.optimise.convex.accuracy import accuracy_in_doubles
from hppjax.optimise.convex.banded import Banded
from hppjax.optimise.convex.pattern import flattened, pattern_of
from hppjax.optimise.convex.programme import Point, Programme
from hppjax.runtime.cores import core_count
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.native import Native

_KERNEL = "hppjax.optimise.search.branch_and_bound:search"
# Nodes times steps: a long horizon gets fewer nodes, as each takes longer.
_MOST_NODE_STEPS = 500_000
_FEWEST_NODES = 20
_TASK_CELLS = 1536  # lanes times steps whose searches share their packs
# Of the `START_POWERS`. From JAXopt's, it picks the same of several optima. The next is quicker.
_JAXOPTS_START, _QUICK_START = 0, 1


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
    nodes = _most_nodes(choice)
    gap, _, leaning, _ = _search(programme, choice, wanted, nodes, _QUICK_START, has_point=False)
    return Verdict(leaning.T, gap)


def best_point(programme: Programme, choice: Choice, exact: bool) -> tuple[Point, Verdict]:
    """The optimum in the best modes, or else in rounded ones. If it fails, the gap is infinite."""
    nodes = _most_nodes(choice) if exact else 1
    gap, modes, _, parts = _search(programme, choice, None, nodes, _QUICK_START, has_point=True)
    return _point_of(programme, parts, gap < jnp.inf), Verdict(modes.T, gap)


def relaxed_point(programme: Programme, wanted: Array) -> tuple[Point, Array]:
    """As `interior_point.solve_programme`: the search that has nothing to choose."""
    nothing = Choice((0, 0), jnp.zeros((2, len(wanted)), programme.cost.dtype), 1)
    gap, _, _, parts = _search(programme, nothing, wanted, 0, _JAXOPTS_START, has_point=True)
    return _point_of(programme, parts, wanted & (gap == 0)), gap == 0


def _most_nodes(choice: Choice) -> int:
    return max(_MOST_NODE_STEPS // choice.steps, _FEWEST_NODES)


def _point_of(programme: Programme, parts: Array, is_solved: Array) -> Point:
    # What another lane holds would put NaN into a gradient, even where its answer is not used.
    parts = jnp.where(is_solved[None, None], parts, 0.5)
    return Point(*jnp.split(parts, len(programme.cost) * np.arange(1, 5)))


def _search(
    programme: Programme,
    choice: Choice,
    wanted: Array | None,
    most_nodes: int,
    first_start: int,
    *,
    has_point: bool,
) -> list[Array]:
    matrix, dtype = programme.matrix, programme.cost.dtype
    assert isinstance(matrix, Banded)
    columns, steps, lanes = programme.cost.shape
    parts = (4 * columns + len(programme.target)) * has_point
    modes = ShapeDtypeStruct((choice.steps, lanes), jnp.int8)
    gap, point = ShapeDtypeStruct((lanes,), dtype), ShapeDtypeStruct((parts, steps, lanes), dtype)
    settings = np.array([*choice.columns, most_nodes, first_start], np.int32)
    task_packs = max(min(_TASK_CELLS // steps, lanes // core_count()) // WIDTH, 1)
    return Native(_KERNEL, tuple(accuracy_in_doubles(dtype)), task_packs * WIDTH)(
        wanted,
        [choice.weights, jnp.stack(matrix.values), *programme[1:]],
        [gap, modes, modes, point],
        [flattened(pattern_of(matrix.entries)), settings],
    )
