"""A series as a Markov chain over levels, and its long run (Dar (6)-(8))."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.errors import InputError, whole_number
from hppjax.core.lanes import ratio, working_precision
from hppjax.core.parameters import PRICE, Numbers
from hppjax.runtime.programs import program

MOST_LEVELS = 1000
_SQUARINGS = 40  # 2**40 steps: longer than any chain from data takes to mix


class MarkovChain(NamedTuple):
    """A chain over rising levels. Make one with `fit`.

    Attributes:
        levels: `(levels,)`: the mean of the values in each level.
        edges: The least value of each level.
        transitions: `(levels, levels)`: the chance of each next level, a row for each present one.
        initial: The chance of starting in each level.
    """

    levels: Array
    edges: Array
    transitions: Array
    initial: Array

    @classmethod
    def fit(cls, series: Numbers, levels: int = 50) -> "MarkovChain":
        """Levels that hold equally many values, as far as repeated values allow.

        The series is taken to start again after its end. Otherwise a level that it reaches only at
        its end could never be left, and would take all of the long run.
        """
        series = PRICE.read("series", series)
        if np.ndim(series) != 1 or len(series) < 2:
            raise InputError(f"series has shape {np.shape(series)}, but must be one series.")
        return _fit(working_precision(series), whole_number("levels", levels, 1, MOST_LEVELS))

    @property
    def stationary(self) -> Array:
        """The share of time in each level in the long run, from `initial`.

        Unlike the inverse in Dar (6), it exists for reducible and periodic chains too.
        """
        return _long_run(*working_precision((self.transitions, self.initial)))


@program("count")
def _fit(series: Array, count: int) -> MarkovChain:
    edges = jnp.sort(series)[np.arange(count) * len(series) // count]
    level = jnp.searchsorted(edges, series, side="right") - 1
    moves = jnp.zeros((count, count)).at[level, jnp.roll(level, -1)].add(1)
    visits = moves.sum(axis=1)
    means = jnp.where(visits > 0, ratio(jnp.zeros(count).at[level].add(series), visits), edges)
    transitions = jnp.where(visits[:, None] > 0, ratio(moves, visits[:, None]), jnp.eye(count))
    # Rounding must not move a mean out of its own level.
    return MarkovChain(jnp.maximum(means, edges), edges, transitions, visits / len(series))


@program()
def _long_run(transitions: Array, initial: Array) -> Array:
    def square(_: int, chain: Array) -> Array:
        chain = jnp.matmul(chain, chain, precision="highest")
        return chain / chain.sum(axis=1, keepdims=True)

    # A chain that rests half of the time has the same long run, and no period.
    resting = (transitions + jnp.eye(len(initial))) / 2
    return jnp.matmul(initial, lax.fori_loop(0, _SQUARINGS, square, resting), precision="highest")
