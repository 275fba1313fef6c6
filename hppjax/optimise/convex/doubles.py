"""Iterate in float64, whatever JAX is set to.

An interior point tells schedules apart by costs far below the prices, and a small battery's are
smaller still. In float32 it stops amid schedules that are nearly as good, or rounding picks one.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from hppjax.optimise.convex.accuracy import Accuracy, accuracy_in_doubles
from hppjax.optimise.convex.programme import Point, Programme

_Tree = TypeVar("_Tree")
_Solved = tuple[Point, Array]  # and whether each lane has converged


def as_type(tree: _Tree, dtype: DTypeLike) -> _Tree:
    return jax.tree.map(lambda part: part.astype(dtype), tree)


def solve_in_doubles(
    solve: Callable[[Programme, Array, Accuracy], _Solved], programme: Programme, wanted: Array
) -> _Solved:
    """The point has the programme's type, and no derivative. `vmap` adds lanes to the one solve."""
    dtype = programme.cost.dtype

    @jax.custom_batching.custom_vmap
    def call(programme: Programme, wanted: Array) -> _Solved:
        with jax.enable_x64(True):
            doubles = as_type(programme, jnp.float64)
            point, has_converged = solve(doubles, wanted, accuracy_in_doubles(dtype))
            return as_type(point, dtype), has_converged

    @call.def_vmap
    def _(size: int, are_batched: list, *given: Programme | Array) -> tuple[_Solved, tuple]:
        def joined(array: Array, is_batched: bool) -> Array:
            array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0)

        found = solve_in_doubles(solve, *jax.tree.map(joined, list(given), list(are_batched)))
        return jax.tree.map(split, found), jax.tree.map(lambda _: True, found)

    return call(lax.stop_gradient(programme), wanted)
