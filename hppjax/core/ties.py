"""Derivatives that stay right at round sizes.

With round numbers, limits coincide: three hours at 20 MW fill 60 MWh exactly. Each `minimum` then
splits its derivative half and half, and the halves need not add up to the slope of the whole.
So derivatives are taken a tiny step away, where no two limits meet. Where the result is smooth,
that is its derivative; at a true kink it is the slope on one side. Values are never nudged.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_Out = TypeVar("_Out")
# Limits are known by their units. Prices, losses and costs stay put: nudging those would break
# ties between equally good plans, and so differentiate another plan than the one reported.
_LIMIT_NAME = re.compile(r"(?<!_per)_mw|soc|cycles|availability")

# Numbers by their paths in a function's arguments, such as "0.battery.power_mw".
Varied = dict[str, Array]


class Nudged(NamedTuple):
    """A derivative that is asked for, off the ties."""

    function: Callable[[Varied], Any]
    point: Varied
    change: Varied
    way_back: Varied  # from the point to the arguments
    find_value: Callable[[], Any]  # at the arguments


def plain_jvp(nudged: Nudged) -> tuple[Any, Any]:
    return nudged.find_value(), jax.jvp(nudged.function, (nudged.point,), (nudged.change,))[1]


def differentiate_off_ties(
    function: Callable[..., _Out],
    perturbation: float,
    moved: Callable[..., tuple] | None = None,
    jvp: Callable[[Nudged], tuple[Any, Any]] = plain_jvp,
) -> Callable[..., _Out]:
    """Wrap a function of pytrees to be differentiated at limits that are nudged by this share.

    `moved` first takes the arguments to another point for that.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten_with_path(moved(*primals) if moved else primals)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
        point, change, way_back = {}, {}, {}
        for position, tangent in enumerate(jax.tree.leaves(tangents)):
            if not isinstance(tangent, SymbolicZero):
                name, (path, leaf) = names[position], leaves[position]
                point[name], change[name] = _nudged(position, path, leaf, perturbation), tangent
                way_back[name] = leaf - point[name]

        def of_varied(values: Varied) -> _Out:
            merged = [values.get(name, leaf) for name, (_, leaf) in zip(names, leaves, strict=True)]
            return function(*jax.tree.unflatten(structure, merged))

        return jvp(Nudged(of_varied, point, change, way_back, lambda: function(*primals)))

    return wrapped


def rounded(product: Array) -> Array:
    """The same number in every use, for a product of powers or energies that may then tie.

    XLA works a product out anew for each use, and in some joins it to the next sum unrounded. The
    way back could then take both sides of a tie, or neither. This gives it a sum of its own.
    """
    return product + lax.optimization_barrier(jnp.zeros((), product.dtype))


def _nudged(position: int, path: tuple, value: Array, perturbation: float) -> Array:
    if not _LIMIT_NAME.search(str(path[-1])):
        return value
    # Each input gets its own irrational factor, so that no ratio of two stays round.
    perturbation *= 1 + (position * math.sqrt(2) + position**2 * math.sqrt(3)) % 1
    # Inwards: ranges end at zero below, and shares at one above.
    return jnp.where(value == 0, perturbation, value * (1 - perturbation))
