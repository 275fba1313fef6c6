"""Rainflow counting (ASTM E1049-85, 5.4.4) for many series at once, a piece at a time.

Each lane keeps a stack of the turning points whose cycles are still open. Lanes do not wait for
each other: in one turn, a lane reads a point unless it has a cycle left to close, and then closes
one if it can.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import any_lane

LEAST_CAPACITY = 4


class Residue(NamedTuple):
    points: Array  # (capacity, lanes), the newest first. That one may yet move on.
    size: Array  # (lanes,), like the next
    has_overflowed: Array

    @classmethod
    def empty(cls, capacity: int, lanes: int) -> "Residue":
        size = jnp.zeros(lanes, jnp.int32)
        return cls(jnp.zeros((capacity, lanes)), size, size.astype(bool))

    @classmethod
    def starting_at(cls, first: Array, capacity: int) -> "Residue":
        empty = cls.empty(capacity, len(first))
        return empty._replace(points=empty.points + first[None], size=empty.size + 1)


class Cycle(NamedTuple):
    """Lanes are the last axis. Where `count` is zero, the others mean nothing."""

    depth: Array
    mean: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def between(cls, one: Array, other: Array, count: Array) -> "Cycle":
        return cls(jnp.abs(one - other), (one + other) / 2, count)


def open_cycles(residue: Residue) -> Cycle:
    """The half cycles that are left if the series ends here, the newest first."""
    points = residue.points
    is_open = jnp.arange(1, len(points), dtype=jnp.int32)[:, None] < residue.size[None]
    return Cycle.between(points[:-1], points[1:], is_open.astype(float) / 2)


def closed_cycles(residue: Residue, series: Array) -> tuple[Residue, Cycle]:
    """Read `series`, `(steps, lanes)`. Returns what each turn closed, `(turns, lanes)`."""

    def turn(state: tuple[Residue, Array], _: None) -> tuple[tuple[Residue, Array], Cycle]:
        residue, read, cycle = _turn(*state, series)
        return (residue, read), cycle

    first = residue, jnp.zeros_like(residue.size)
    (residue, _), cycles = lax.scan(turn, first, length=_most_turns(residue, series))
    return residue, cycles


# Takes its own parameters and one cycle for each lane.
Weigh = Callable[[Any, Cycle], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def weigh_closed_cycles(
    weigh: Weigh, parameters: Any, residue: Residue, series: Array
) -> tuple[Residue, Array]:
    """As `closed_cycles`, but only their summed weight, and in no more turns than it takes."""
    is_busy, turn, first = _weighing(weigh, parameters, residue, series)
    residue, _, weight = lax.while_loop(is_busy, turn, first)
    return residue, weight


@weigh_closed_cycles.defjvp
def _weigh_closed_cycles_jvp(weigh: Weigh, primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length."""

    def in_fixed_turns(parameters: Any, residue: Residue, series: Array) -> tuple[Residue, Array]:
        is_busy, turn, first = _weighing(weigh, parameters, residue, series)
        residue, _, weight = lax.fori_loop(
            0,
            _most_turns(residue, series),
            lambda _, state: lax.cond(is_busy(state), turn, lambda same: same, state),
            first,
        )
        return residue, weight

    return jax.jvp(in_fixed_turns, primals, tangents)


def _weighing(weigh: Weigh, parameters: Any, residue: Residue, series: Array) -> tuple:
    next_to_read = _next_reversals(series)

    def is_busy(state: tuple[Residue, Array, Array]) -> Array:
        residue, read, _ = state
        return any_lane((read < len(series)) | _closes(residue.points, residue.size))

    def turn(state: tuple[Residue, Array, Array]) -> tuple[Residue, Array, Array]:
        residue, read, cycle = _turn(*state[:2], series)
        read = jnp.take_along_axis(next_to_read, read[None], axis=0, mode="clip")[0]
        return residue, read, state[2] + weigh(parameters, cycle)

    return is_busy, turn, (residue, jnp.zeros_like(residue.size), jnp.zeros_like(series[0]))


def _next_reversals(series: Array) -> Array:
    """For each step and for the end, the first from there on at which the series may turn."""
    steps, change = len(series), jnp.diff(series, axis=0)
    before, after = change[:-1], change[1:]
    is_passed = (after == 0) | ((before > 0) & (after > 0)) | ((before < 0) & (after < 0))
    is_passed = jnp.pad(is_passed, [(min(steps - 1, 1), 2), (0, 0)])

    def back(nearest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(row[0], nearest, row[1]),) * 2

    end, numbers = jnp.zeros(series.shape[1], jnp.int32), jnp.arange(steps + 1, dtype=jnp.int32)
    return lax.scan(back, end, (is_passed, numbers), reverse=True)[1]


def _most_turns(residue: Residue, series: Array) -> int:
    """A turn that reads nothing follows a full cycle, which took two points off the stack."""
    return len(series) + (len(series) + len(residue.points)) // 2


def _closes(points: Array | tuple[Array, ...], size: Array) -> Array:
    return (size >= 3) & (jnp.abs(points[0] - points[1]) >= jnp.abs(points[1] - points[2]))


def _turn(residue: Residue, read: Array, series: Array) -> tuple[Residue, Array, Cycle]:
    points, size = residue.points, residue.size
    reads = (read < len(series)) & ~_closes(points, size)
    value = jnp.take_along_axis(series, read[None], axis=0, mode="clip")[0]
    goes_on = (size >= 2) & ((value > points[0]) == (points[0] > points[1]))
    adds = reads & ((size == 0) | ((value != points[0]) & ~goes_on))
    newest = jnp.where(reads, value, points[0])
    second, third = (jnp.where(adds, points[i], points[i + 1]) for i in range(2))
    size += adds.astype(size.dtype)

    closes = _closes((newest, second, third), size)
    is_full = closes & (size > 3)  # a range that holds the oldest point is half a cycle
    # With no room left, the oldest range is counted now, as it would be at the end.
    overflows = ~closes & (size > len(points))
    is_half = overflows | (closes & ~is_full)
    ends = jnp.where(overflows, points[-2], second), jnp.where(overflows, points[-1], third)
    cycle = Cycle.between(*ends, is_full.astype(float) + is_half.astype(float) / 2)

    padded = jnp.pad(points, [(1, 2), (0, 0)])

    def shifted(by: int) -> Array:
        return padded[1 - by : 1 - by + len(points)]

    kept = jnp.where(adds[None], shifted(1), points)
    closed = jnp.where(adds[None], shifted(-1), shifted(-2))
    is_newest = jnp.arange(len(points))[:, None] == 0
    points = jnp.where(is_newest, newest[None], jnp.where(is_full[None], closed, kept))
    size -= 2 * is_full.astype(size.dtype) + is_half.astype(size.dtype)
    residue = Residue(points, size, residue.has_overflowed | overflows)
    return residue, read + reads.astype(read.dtype), cycle
