"""Random numbers that depend on a seed, a scenario's number and a stream, and on nothing else."""

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import whole_number

START_STREAM = 2**31 - 1  # no day has this number


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**32 - 1)


def scenario_keys(seed: Array, scenario: Array) -> Array:
    """One key a lane, from the seed and the scenario's number alone."""
    # The generator is named, so that a user's default does not change the scenarios.
    root = jax.random.key(seed, impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, in_axes=(None, 0))(root, scenario)


def random_words(keys: Array, stream: Array, count: int) -> Array:
    """`(lanes, count)` random 32-bit words, the same in either precision."""

    def draw(key: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, stream), (count,), jnp.uint32)

    return jax.vmap(draw)(keys)


def uniforms(keys: Array, stream: Array, count: int) -> Array:
    """`(lanes, count)` draws strictly between 0 and 1, in single precision."""
    return ((random_words(keys, stream, count) >> 9).astype(jnp.float32) + 0.5) / 2**23
