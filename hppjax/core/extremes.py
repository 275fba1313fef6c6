"""`minimum`, `maximum` and `clip` for the innermost loops. Only a NaN in `value` is passed on.

JAX's own take several instructions to mind every NaN and the sign of zero. Their derivatives
divide to share out a tie, and XLA gives each division a loop of its own.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

_OfTwo = Callable[[ArrayLike, ArrayLike], Array]


def _choice(beats: _OfTwo) -> _OfTwo:
    def choose(value: ArrayLike, limit: ArrayLike) -> Array:
        return jnp.where(beats(limit, value), limit, value)

    chosen = jax.custom_jvp(choose)

    @functools.partial(chosen.defjvp, symbolic_zeros=True)
    def _(given: tuple, changes: tuple) -> tuple[Array, Array]:
        value, limit = given
        of_value, of_limit = (0.0 if isinstance(v, SymbolicZero) else v for v in changes)
        unless_limited = jnp.where(beats(value, limit), of_value, 0.5 * (of_value + of_limit))
        return choose(value, limit), jnp.where(beats(limit, value), of_limit, unless_limited)

    return jax.jit(chosen, inline=True)


minimum, maximum = _choice(jnp.less), _choice(jnp.greater)


def clip(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    return minimum(maximum(value, low), high)
