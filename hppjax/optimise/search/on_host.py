"""Find, on the host, which of two variables is zero in each step of a banded programme."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.optimise.convex.banded import Banded, Entry
from hppjax.optimise.convex.programme import Programme
from hppjax.runtime.host import call_on_host

# Nodes times steps: a long horizon gets fewer nodes, as each takes longer.
_MOST_NODE_STEPS = 500_000
_FEWEST_NODES = 20
_THREADED_CELLS = 2000


class Verdict(NamedTuple):
    """One of two modes for each step, or none."""

    modes: Array  # (lanes, steps), int8: -1 or 1, and 0 where the choice is left free
    gap: Array  # (lanes,): 0 if the modes are proven best, else a bound on their loss


def best_modes(
    programme: Programme, pair: tuple[int, int], weights: Array, wanted: Array, steps: int
) -> Verdict:
    """Mode 1 leaves the first column of `pair` free and holds the second at zero; -1 the reverse.

    A step needs a mode where both columns, times their `weights` `(2, lanes)`, are above zero.
    Only the first `steps` steps count.
    """
    matrix = programme.matrix
    assert isinstance(matrix, Banded)
    arrays = (jnp.stack(matrix.values), *programme[1:], weights)
    search = functools.partial(_search, matrix.entries, pair, steps)

    def fill(lanes: np.ndarray, given: list[np.ndarray], found: list[np.ndarray]) -> None:
        for i in lanes:
            found[1][i], found[0][i] = search(*(array[i].astype(np.float64) for array in given))

    by_lane = [jnp.moveaxis(array, -1, 0) for array in arrays]
    gap, modes = call_on_host(fill, by_lane, wanted, [(), (steps,)], _THREADED_CELLS)
    return Verdict(modes.astype(jnp.int8), gap)


def _search(
    entries: tuple[Entry, ...], pair: tuple[int, int], steps: int, *arrays: np.ndarray
) -> tuple[np.ndarray, float]:
    from hppjax.optimise.search.branch_and_bound import branch_and_bound
    from hppjax.optimise.search.host_solver import HostProgramme

    values, target, *by_variable, weights = arrays
    rows, columns = len(target), len(by_variable[0])
    row, column, in_next_step = np.array(entries).T
    step = np.arange(target.shape[1])[:, None]
    # Numbered step by step, the normal equations are one narrow band.
    entry_rows, entry_columns = (step + in_next_step) * rows + row, step * columns + column
    is_kept = values.T != 0
    order = np.lexsort((entry_rows[is_kept], entry_columns[is_kept]))
    programme = HostProgramme(
        np.searchsorted(entry_columns[is_kept][order], np.arange(len(step) * columns + 1)),
        entry_rows[is_kept][order],
        values.T[is_kept][order],
        *(array.T.flatten() for array in (target, *by_variable)),
    )
    pairs = step[:steps] * columns + np.array(pair)
    return branch_and_bound(
        programme, pairs, weights, max(_MOST_NODE_STEPS // steps, _FEWEST_NODES)
    )
