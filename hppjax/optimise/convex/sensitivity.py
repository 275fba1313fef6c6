"""Implicit derivatives of a programme's optimum, in forward and reverse mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.programme import (
    Point,
    Programme,
    damped_normal_solver,
    lane_max,
    lane_sum,
    per_lane,
)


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
    # Bounded in the variable's own units, as a change in a narrow box need not be small.
    most = 1e7 if x.dtype == jnp.float64 else 3e2
    stiffness = jnp.clip(point.stiffness / width**2, 1 / most, most)
    weights = 1 / (stiffness + programme.curvature)
    # A variable on a bound follows it.
    to_low, to_high = point.low_price / point.share, point.high_price / point.rest
    followed = (to_low * change.low + to_high * change.high) / point.stiffness

    def residuals(of: Programme) -> tuple[Array, Array]:
        return of.target - of.matrix.times(x), of.reduced_cost(x, point.duals)

    primal, dual = jax.jvp(residuals, (programme,), (change,))[1]
    # In a linear programme costs only choose the vertex; on a tie their slope would be infinite.
    dual *= per_lane(lane_max(programme.curvature) > 0, dual).astype(x.dtype)
    unconstrained = weights * (stiffness * followed - dual)
    solve_normal = damped_normal_solver(matrix, weights)

    def normal(duals: Array) -> Array:
        return matrix.times(weights * matrix.transposed_times(duals))

    def corrected(tangent: Array) -> Array:
        missing = primal - matrix.times(tangent)
        duals = lax.custom_linear_solve(
            normal, missing, lambda _, side: solve_normal(side)[0], symmetric=True
        )
        return tangent + weights * matrix.transposed_times(duals)

    return corrected(corrected(unconstrained))  # the second removes the first's rounding
