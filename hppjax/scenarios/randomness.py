"""Random numbers that depend on a seed, a scenario's number and a stream, and on nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.errors import whole_number
from hppjax.runtime.fusing import in_one_kernel

START_STREAM = 2**31 - 1  # no day has this number
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**32 - 1)


def scenario_keys(seed: Array, scenario: Array) -> Array:
    """One key a lane, from the seed and the scenario's number alone."""
    return _keys(jnp.uint32(0), seed, scenario)


def folded(keys: Array, stream: Array) -> Array:
    """`jax.random.fold_in` for each lane's key."""
    high, low = jax.random.key_data(keys).T
    return _keys(high, low, stream)


def random_words(keys: Array, stream: Array, count: int) -> Array:
    """`(lanes, count)` random 32-bit words: those of `jax.random.bits`, in either precision."""
    high, low = jax.random.key_data(folded(keys, stream)).T[:, None]
    return in_one_kernel(
        lambda: lax.bitwise_xor(*_threefry(high, low, jnp.arange(count)[:, None]))
    ).T


def _keys(high: Array, low: Array, counter: Array) -> Array:
    # Apart, or XLA would work a key out anew for each word that is drawn from it.
    halves = in_one_kernel(lambda: jnp.stack(_threefry(high, low, counter)))
    # The generator is named, so that a user's default does not change the scenarios.
    return jax.random.wrap_key_data(halves.T, impl="threefry2x32")


@jax.jit
def _threefry(high: Array, low: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 unrolled. On a CPU JAX's own is a loop, and far slower."""
    left, key, right = jnp.broadcast_arrays(
        *(jnp.asarray(v).astype(jnp.uint32) for v in (high, low, counter))
    )
    schedule = left, key, left ^ key ^ np.uint32(_PARITY)
    right += key
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            left = lax.add(left, right)
            up, down = (
                lax.shift_left(right, np.uint32(bits)),
                lax.shift_right_logical(right, np.uint32(32 - bits)),
            )
            right = lax.bitwise_xor(left, lax.bitwise_or(up, down))
        left, right = left + schedule[turn % 3], right + schedule[(turn + 1) % 3] + np.uint32(turn)
    return left, right


def uniforms(keys: Array, stream: Array, count: int) -> Array:
    """`(lanes, count)` draws strictly between 0 and 1, in single precision."""
    return ((random_words(keys, stream, count) >> 9).astype(jnp.float32) + 0.5) / 2**23


def shocks_of(keys: Array, stream: Array, steps: int, count: int) -> Array:
    """`(steps, count, lanes)` of unit variance, for a `count` that four divides."""
    # Normal draws would cost more than the dispatch. One uniform byte a shock is enough, since
    # each driver sums many shocks and so is close to normal.
    words = random_words(keys, stream, steps * count // 4).T.reshape(steps, -1, len(keys))
    shocks = jnp.concatenate([(words >> bits) & 255 for bits in (0, 8, 16, 24)], axis=1)
    return (shocks.astype(float) - 127.5) / float(np.std(np.arange(256)))


def autoregress(last: Array, memory: Array, shocks: Array) -> Array:
    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        return (memory * last + jnp.sqrt(1 - memory**2) * shock,) * 2

    return lax.scan(step, last, shocks)[1]
