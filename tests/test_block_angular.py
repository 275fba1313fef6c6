import re

import jax
import numpy as np

from hppjax.optimise.convex.banded import Banded, Entry
from hppjax.optimise.convex.block_angular import SHARED, BlockAngular

STEPS, BLOCKS, LANES = 4, 3, 2
ENTRIES = (Entry(0, 0), Entry(1, 1), Entry(2, 0), Entry(2, 1), Entry(2, 2), Entry(2, 2, True))


def random_system():
    rng = np.random.default_rng(0)
    values = rng.uniform(0.5, 2, (len(ENTRIES), STEPS, BLOCKS * LANES))
    values[-1, -1] = 0
    matrix = BlockAngular(Banded(tuple(values), ENTRIES), rng.normal(size=(STEPS, BLOCKS, LANES)))
    weights = rng.uniform(0.1, 10, (STEPS * (SHARED + 3 * BLOCKS), LANES))
    weights[1] = 0
    return matrix, weights, rng.normal(size=(3, STEPS, BLOCKS, LANES))


@jax.jit
def solve(matrix, weights, side):
    return matrix.normal_solver(weights, 0 * side)(side)


def test_the_normal_equations_are_solved_up_to_their_damping():
    matrix, weights, side = random_system()
    y, by_column = solve(matrix, weights, side)
    np.testing.assert_allclose(by_column, matrix.transposed_times(y), atol=1e-10)
    np.testing.assert_allclose(matrix.times(weights * by_column), side, atol=1e-5 * np.abs(y).max())
    assert np.isclose(np.sum(matrix.times(weights) * y), np.sum(weights * by_column))


def test_lapack_never_gets_a_batch_on_which_threads_could_hang():
    text = solve.lower(*random_system()).compile().as_text()
    calls = [line for line in text.splitlines() if 'custom_call_target="lapack' in line]
    assert bool(calls) == (jax.default_backend() == "cpu")
    assert not any(re.search(rf"f64\[{LANES},", call) for call in calls)
