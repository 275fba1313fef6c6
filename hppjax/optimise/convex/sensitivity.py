"""Implicit derivatives of a programme's optimum, in forward and reverse mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.doubles import as_type
from hppjax.optimise.convex.programme import (
    Matrix,
    Point,
    Programme,
    damped_normal_solver,
    lane_max,
    lane_sum,
    per_lane,
)

_MOST_STIFFNESS = 1e7


class Optimum(NamedTuple):
    x: Array
    value: Array  # (lanes,)


@jax.custom_jvp
def optimum_at(programme: Programme, point: Point) -> Optimum:
    """Read off a solved point, as a differentiable function of the programme alone."""
    x = point.x(programme)
    return Optimum(x, programme.value(x))


@optimum_at.defjvp
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    (programme, point), change = primals, tangents[0]
    optimum = optimum_at(programme, point)
    return optimum, Optimum(
        _x_tangent(programme, change, point), _value_tangent(programme, change, point)
    )


def _value_tangent(programme: Programme, change: Programme, point: Point) -> Array:
    """From the duals. At a kink, any optimal duals give a slope between the one-sided ones."""
    x = point.x(programme)
    reduced_cost = programme.reduced_cost(x, point.duals)

    def lagrangian(of: Programme) -> Array:
        rows = point.duals * (of.target - of.matrix.times(x))
        bounds = reduced_cost * jnp.where(reduced_cost > 0, of.low, of.high)
        return of.value(x) + lane_sum(rows) + lane_sum(bounds)

    return jax.jvp(lagrangian, (programme,), (change,))[1]


def _x_tangent(programme: Programme, change: Programme, point: Point) -> Array:
    """From the optimality conditions at a small barrier, which keeps a degenerate LP solvable."""
    x, matrix, width = point.x(programme), programme.matrix, programme.high - programme.low
    is_curved = lane_max(programme.curvature) > 0
    # A penalty's large duals must not push a variable off its bound.
    most = _MOST_STIFFNESS * jnp.where(is_curved, 1 + lane_max(jnp.abs(point.duals)), 1)
    # Bounded in the variable's own units, as a change in a narrow box need not be small.
    stiffness = jnp.clip(point.stiffness / width**2, 1 / _MOST_STIFFNESS, per_lane(most, x))
    weights = 1 / (stiffness + programme.curvature)
    # A variable on a bound follows it.
    to_low, to_high = point.low_price / point.share, point.high_price / point.rest
    followed = (to_low * change.low + to_high * change.high) / point.stiffness
    followed *= weights * stiffness

    def residuals(of: Programme) -> tuple[Array, Array]:
        return of.target - of.matrix.times(x), of.reduced_cost(x, point.duals)

    primal, dual = jax.jvp(residuals, (programme,), (change,))[1]
    # In a linear programme costs only choose the vertex; on a tie their slope would be infinite.
    dual *= per_lane(is_curved, dual).astype(x.dtype)
    return followed + _response(matrix, weights, -dual, primal - matrix.times(followed))


def _response(matrix: Matrix, weights: Array, force: Array, missing: Array) -> Array:
    """The `x` for which `x / weights + Aᵀ y = force` and `A x = missing`.

    It is found in float64, since the weights span more than float32 can tell apart.
    """

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = unknowns
        return x / weights + matrix.transposed_times(y), matrix.times(x)

    def solve(_: object, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        with jax.enable_x64(True):
            own, give, (force, missing) = as_type((matrix, weights, sides), jnp.float64)
            solve_normal = damped_normal_solver(own, give)
            x, y = give * force, jnp.zeros_like(missing)
            for _ in range(2):  # the second removes the first's rounding
                duals = solve_normal(missing - own.times(x))[0]
                x, y = x + give * own.transposed_times(duals), y - duals
            return as_type((x, y), weights.dtype)

    return lax.custom_linear_solve(conditions, (force, missing), solve, symmetric=True)[0]
