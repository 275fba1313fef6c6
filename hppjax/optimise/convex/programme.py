"""A convex programme in boxes, and a primal-dual point of one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.optimise.convex.accuracy import accuracy_of

# From a right side to the solution `y`, and `Aᵀ y` as accurately as the factors allow.
NormalSolver = Callable[[Array], tuple[Array, Array]]


class Matrix(Protocol):
    """A pytree that stands for the constraint matrix `A`, and knows its own structure.

    Its leaves are the entries of `A`, so that mapping over them maps over the entries.
    """

    def times(self, x: Array) -> Array:
        """`A x`."""

    def transposed_times(self, y: Array) -> Array:
        """`Aᵀ y`."""

    def normal_solver(self, weights: Array, damping: Array) -> NormalSolver:
        """Factorise `A diag(weights) Aᵀ + diag(damping)`."""


class Programme(NamedTuple):
    """Minimise `cost·x + curvature·x²/2` with `A x = target` and `low <= x <= high`.

    Lanes are the last axis of every array. The other axes are the matrix's own business. Bounds
    are finite and may coincide. Rows, bounds and the costs that matter should be of order one.
    """

    matrix: Matrix
    target: Array  # shaped like the rows
    cost: Array  # shaped like the variables, as are the next three
    curvature: Array  # zero or more
    low: Array
    high: Array

    def value(self, x: Array) -> Array:
        return lane_sum((self.cost + self.curvature * x / 2) * x)

    def reduced_cost(self, x: Array, duals: Array) -> Array:
        return self.cost + self.curvature * x - self.matrix.transposed_times(duals)


class Point(NamedTuple):
    """Variables as shares of their boxes, so that a box of no width needs no special case."""

    share: Array
    rest: Array  # one less the share, kept apart because it can be smaller than rounding
    low_price: Array  # the multipliers of `share >= 0` and `rest >= 0`
    high_price: Array
    duals: Array

    def x(self, programme: Programme) -> Array:
        width = programme.high - programme.low
        from_low, from_high = programme.low + width * self.share, programme.high - width * self.rest
        return jnp.where(self.share < self.rest, from_low, from_high)

    @property
    def stiffness(self) -> Array:
        """The barrier's second derivative in the share."""
        return self.low_price / self.share + self.high_price / self.rest


def damped_normal_solver(
    matrix: Matrix, weights: Array, strength: Array | float = 1.0
) -> NormalSolver:
    accuracy = accuracy_of(weights.dtype)
    diagonal = jax.tree.map(jnp.square, matrix).times(weights)
    damping = accuracy.least_pivot + accuracy.damping * strength * diagonal
    return matrix.normal_solver(weights, damping)


def lane_sum(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1]).sum(axis=0)


def lane_max(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1]).max(axis=0)


def per_lane(value: Array, like: Array) -> Array:
    """`(lanes,)` with the rank of `like`."""
    return jnp.expand_dims(value, range(like.ndim - 1))
