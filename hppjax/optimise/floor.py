"""The floor that a plan keeps to: `soc_min` wherever the plant can hold it."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.problem import Problem
from hppjax.runtime.fusing import scan_in_one_kernel


def holdable_floor(
    floor_mwh: Array, ceiling_mwh: Array, initial_mwh: Array, most_mwh: Array, retention: Array
) -> Array:
    """The floor at each step's end, lowered where even charging all it can does not reach it."""

    def step(highest_mwh: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        most_mwh, retention = inputs
        highest_mwh = jnp.minimum(highest_mwh * retention + most_mwh, ceiling_mwh)
        return highest_mwh, jnp.where(highest_mwh < floor_mwh, highest_mwh, floor_mwh)

    return scan_in_one_kernel(step, initial_mwh, (most_mwh, retention))[1]


def planned_floor_mwh(problem: Problem, initial_mwh: Array, most_mwh: Array) -> Array:
    """Within the cycle limits, and with room for rounding. Arrays are `(steps or 1, lanes)`."""
    storage, retention = problem.storage, problem.storage.retention(problem.step_hours)
    floor_mwh = holdable_floor(
        storage.floor_mwh[0], storage.ceiling_mwh[0], initial_mwh[0], most_mwh, retention
    )
    room_mwh = 32 * jnp.finfo(floor_mwh.dtype).eps * lax.stop_gradient(storage.floor_mwh)
    if not problem.cycle_limits:
        return floor_mwh - room_mwh
    caps_mwh, opens = zip(*problem.cycle_limits.values(), strict=True)
    limits = floor_mwh, initial_mwh[0], most_mwh, retention
    held_mwh = affordable_floor(*limits, [cap_mwh[0] for cap_mwh in caps_mwh], list(opens))
    return jnp.where(held_mwh < floor_mwh - room_mwh / 2, held_mwh, floor_mwh) - room_mwh


def affordable_floor(
    floor_mwh: Array,
    initial_mwh: Array,
    most_mwh: Array,
    retention: Array,
    caps_mwh: list[Array],
    opens: list[Array],
) -> Array:
    """Lowered where caps on throughput, each of which `opens` afresh in some steps, run out."""

    # Charging just in time spends the least of a cap.
    def back(needed_mwh: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        floor_mwh, most_mwh, retention = inputs
        needed_mwh = jnp.maximum(needed_mwh, floor_mwh)
        return (needed_mwh - most_mwh) / retention, needed_mwh

    def forward(state: tuple[Array, list[Array]], inputs: tuple) -> tuple[tuple, Array]:
        needed_mwh, most_mwh, retention, opens = inputs
        kept_mwh, left_mwh = state[0] * retention, list(map(jnp.where, opens, caps_mwh, state[1]))
        most_mwh = functools.reduce(jnp.minimum, [*left_mwh, most_mwh])
        move_mwh = jnp.clip(needed_mwh - kept_mwh, 0, most_mwh)
        return (kept_mwh + move_mwh, [mwh - move_mwh for mwh in left_mwh]), kept_mwh + move_mwh

    needed_mwh = scan_in_one_kernel(
        back, floor_mwh[-1], (floor_mwh, most_mwh, retention), reverse=True
    )[1]
    inputs = needed_mwh, most_mwh, retention, opens
    held_mwh = scan_in_one_kernel(forward, (initial_mwh, caps_mwh), inputs)[1]
    return jnp.where(held_mwh < floor_mwh, held_mwh, floor_mwh)
