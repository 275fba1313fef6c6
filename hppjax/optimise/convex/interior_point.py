"""Mehrotra's predictor-corrector method, as a JAXopt solver. Import this module lazily."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.optimise.convex.accuracy import (
    DAMPED_ITERATIONS,
    DAMPING_CUT,
    PATIENT_ITERATIONS,
    ROUNDINGS,
    STEP_FRACTION,
    Accuracy,
    accuracy_of,
)
from hppjax.optimise.convex.jaxopt_parts import IterativeSolver, OptStep
from hppjax.optimise.convex.programme import (
    Point,
    Programme,
    damped_normal_solver,
    lane_max,
    lane_sum,
    per_lane,
)


class State(NamedTuple):
    iter_num: Array
    error: Array  # the worst lane's, which is what JAXopt's loop looks at
    errors: Array  # (lanes,), in units of the accuracy asked for
    best: Any  # a point


@dataclasses.dataclass(eq=False)
class InteriorPoint(IterativeSolver):
    """Solves all lanes at once. A lane that is finished keeps its point while others go on."""

    maxiter: int = 200
    tol: float = 1.0
    implicit_diff: bool = False  # see `sensitivity`, which serves both modes
    jit: bool = True
    unroll: bool = False
    verbose: bool = False
    accuracy: Accuracy | None = None  # at which a lane is finished; by default, that of its type

    def init_state(self, point: None, programme: Programme, wanted: Array) -> State:
        errors = jnp.where(wanted, jnp.inf, 0).astype(programme.cost.dtype)
        return State(jnp.zeros((), jnp.int32), errors.max(), errors, _centre(programme))

    def update(self, point: Point | None, state: State, programme: Programme, _: Array) -> OptStep:
        if point is None:  # JAXopt compiles its first update apart, so that one only starts
            return OptStep(state.best, state)
        point = _step(programme, point, is_early=state.iter_num < DAMPED_ITERATIONS)
        errors = _errors(programme, point, self.accuracy or accuracy_of(programme.cost.dtype))
        is_better, state = self.judged(state, errors)
        best = jax.tree.map(
            lambda new, old: jnp.where(per_lane(is_better, new), new, old), point, state.best
        )
        return OptStep(point, state._replace(best=best))

    def judged(self, state: State, errors: Array) -> tuple[Array, State]:
        """The lanes whose point is their best yet, and the next state but for that point."""
        is_better = (errors < state.errors) & (state.errors > self.tol)
        least = jnp.where(is_better, errors, state.errors)
        slack = jnp.where(state.iter_num < PATIENT_ITERATIONS, 1, accuracy_of(least.dtype).slack)
        error = jnp.where(jnp.isnan(errors), 0, least).max() / slack
        return is_better, State(state.iter_num + 1, error, least, state.best)


def solve_programme(
    programme: Programme, wanted: Array, accuracy: Accuracy | None = None
) -> tuple[Point, Array]:
    """The optimum of each wanted lane, and whether its residuals show that it is one."""
    state = InteriorPoint(accuracy=accuracy).run(None, programme, wanted).state
    return state.best, state.errors <= accuracy_of(programme.cost.dtype).slack


def _centre(programme: Programme) -> Point:
    """The central path's point with no rows: each variable leans away from its cost."""
    width = programme.high - programme.low
    slope = width * (programme.cost + programme.curvature * (programme.low + width / 2))
    mu = per_lane((1 + lane_max(jnp.abs(slope))) ** accuracy_of(width.dtype).start_power, slope)
    near = 2 * mu / (2 * mu + jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * mu**2))
    share, rest = jnp.where(slope > 0, near, 1 - near), jnp.where(slope > 0, 1 - near, near)
    return Point(share, rest, mu / share, mu / rest, jnp.zeros_like(programme.target))


def _residuals(programme: Programme, point: Point) -> tuple[Array, Array]:
    """Primal and dual."""
    x, width = point.x(programme), programme.high - programme.low
    dual = width * programme.reduced_cost(x, point.duals) - point.low_price + point.high_price
    size = jax.tree.map(jnp.abs, programme.matrix).transposed_times(jnp.abs(point.duals))
    size = width * size + point.low_price + point.high_price
    is_rounding = jnp.abs(dual) < ROUNDINGS * jnp.finfo(x.dtype).eps * size
    return programme.target - programme.matrix.times(x), jnp.where(is_rounding, 0, dual)


def _barrier(point: Point) -> Array:
    products = point.share * point.low_price + point.rest * point.high_price
    return lane_sum(products) / (2 * products[..., 0].size)


def _errors(programme: Programme, point: Point, accuracy: Accuracy) -> Array:
    primal, dual = _residuals(programme, point)
    residual = jnp.maximum(lane_max(jnp.abs(primal)), lane_max(jnp.abs(dual)))
    return jnp.maximum(_barrier(point) / accuracy.barrier, residual / accuracy.residual)


def _step(programme: Programme, point: Point, *, is_early: Array) -> Point:
    matrix, width = programme.matrix, programme.high - programme.low
    accuracy = accuracy_of(width.dtype)
    share, rest, low_price, high_price, _ = point
    primal, dual = _residuals(programme, point)
    per_share, per_rest = 1 / share, 1 / rest
    stiffness = low_price * per_share + high_price * per_rest + programme.curvature * width**2
    give = 1 / (stiffness + accuracy.least_stiffness)
    weights = width**2 * give
    solve_normal = damped_normal_solver(matrix, weights, jnp.where(is_early, 1, DAMPING_CUT))

    def direction(low_aim: Array, high_aim: Array) -> Point:
        """Newton's step towards complementarity products of `low_aim` and `high_aim`."""
        low_pull, high_pull = low_aim * per_share - low_price, high_aim * per_rest - high_price
        push = dual - low_pull + high_pull
        duals, by_column = solve_normal(primal + matrix.times(width * give * push))
        move = give * (width * by_column - push)
        low_pull -= low_price * per_share * move
        return Point(move, -move, low_pull, high_pull + high_price * per_rest * move, duals)

    def moved(along: Point, fraction: float) -> Point:
        primal_rate = lane_max(jnp.maximum(-along.share * per_share, -along.rest * per_rest))
        dual_rate = lane_max(
            -jnp.minimum(along.low_price / low_price, along.high_price / high_price)
        )
        # Curvature ties the two sides together, so they must then take the same step.
        both = jnp.where(lane_max(programme.curvature) > 0, jnp.maximum(primal_rate, dual_rate), 0)
        rates = [primal_rate] * 2 + [dual_rate] * 3
        lengths = (fraction / jnp.maximum(jnp.maximum(rate, both), fraction) for rate in rates)
        parts = zip(point, along, lengths, strict=True)
        return Point(*(old + per_lane(length, old) * new for old, new, length in parts))

    nothing = jnp.zeros_like(share)
    guess = direction(nothing, nothing)
    barrier = _barrier(point)
    aim = barrier * (_barrier(moved(guess, 1.0)) / barrier) ** 3
    aim = per_lane(jnp.maximum(aim, accuracy.barrier / 10), share)
    corrected = direction(aim - guess.share * guess.low_price, aim - guess.rest * guess.high_price)
    return moved(corrected, STEP_FRACTION)
