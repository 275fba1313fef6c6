"""`solve_dispatch`: check the arguments, flatten the batch, solve."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hppjax.core.errors import InputError, check_type
from hppjax.core.lanes import from_lanes, nan_unless, to_lanes, working_precision
from hppjax.core.parameters import (
    ENERGY,
    POWER,
    PRICE,
    SHARE,
    Numbers,
    Range,
    batch_shape,
    check_order,
    in_a_trace,
    in_range,
    is_traced,
    named_shapes,
    recheck,
)
from hppjax.core.status import Status
from hppjax.core.ties import differentiate_off_ties
from hppjax.optimise.cpu_batches import solve_in_numba, solve_in_pieces
from hppjax.optimise.problem import SERIES, Problem, Schedule
from hppjax.optimise.solvers import Solver
from hppjax.plant.assets import Plant, flat_without_battery
from hppjax.plant.dynamics import LastExport, Store
from hppjax.runtime.cores import on_cpu

_RANGES = {
    "price": PRICE,
    "generation_mw": POWER,
    "step_hours": Range("a finite length in hours, zero or more", low=0),
    "initial_mwh": ENERGY,
    "initial_export_mw": Range("a finite power in MW"),
    "end_value": PRICE,
    "end_soc": SHARE,
}
_OPTIONAL = ("initial_mwh", "initial_export_mw", "end_soc")
# Lanes times steps that are worth a thread of their own, and that are worth loading numba for.
_PIECE_CELLS = 24 * 256
_FEWEST_NUMBA_CELLS = 24 * 256


def solve_dispatch(
    plant: Plant,
    price: ArrayLike,
    generation_mw: ArrayLike,
    *,
    step_hours: ArrayLike = 1.0,
    initial_mwh: ArrayLike | None = None,
    initial_export_mw: ArrayLike | None = None,
    end_value: ArrayLike = 0.0,
    end_soc: ArrayLike | None = None,
    solver: str = "auto",
    exact: bool = True,
) -> Schedule:
    """Find the most profitable schedule for known prices and generation.

    This is Das (1)-(13) and Zhu (11)-(20). Time is the last axis of the series. Their leading
    axes, and all axes of the other numbers, are batch axes and broadcast.

    Args:
        plant: Its connection and battery count here; its generation is `generation_mw`.
        price: Money per MWh, `(..., steps)`.
        generation_mw: Wind and solar power on offer, `(..., steps)`, or one number for all steps.
        step_hours: The length of a step, or of each. Steps of zero length change nothing.
        initial_mwh: The level at the start; by default, from the battery's `soc_initial`.
        initial_export_mw: Where a ramp limit starts from; by default, the first step is free.
        end_value: The worth of each MWh in store at the end. It is part of the objective.
        end_soc: A goal for the final level as a share of capacity, met as closely as possible.
        solver: "chain", "jaxopt", or "auto" for the first where it applies and else the second.
        exact: Where charging and discharging at once would pay, prove the best schedule that does
            not, by branch-and-bound on the host. If False, take a feasible one and give its gap.

    Raises:
        InputError: If a concrete input is wrong. A traced one sets the status instead.
    """
    check_type("plant", plant, Plant, "an hppjax.Plant")
    plant = recheck(plant)
    given = (price, generation_mw, step_hours, initial_mwh, initial_export_mw, end_value, end_soc)
    numbers = {
        name: allowed.read(name, value)
        for (name, allowed), value in zip(_RANGES.items(), given, strict=True)
        if value is not None or name not in _OPTIONAL
    }
    steps = _count_steps(numbers)
    shapes = {name: np.shape(v)[: -1 if name in SERIES else None] for name, v in numbers.items()}
    batch = batch_shape(named_shapes(plant, "plant") | shapes)
    if initial_mwh is not None:
        ceiling_mwh = _ceiling_mwh(plant)
        check_order("initial_mwh", numbers["initial_mwh"], "soc_max * energy_mwh", ceiling_mwh)
    hours = _horizon_hours(numbers["step_hours"], steps)
    chosen = Solver.choose(solver, exact, plant, hours, steps)
    plant, numbers = working_precision((plant, numbers))
    if on_cpu() and not in_a_trace((plant, numbers)):
        lanes, piece_lanes = math.prod(batch), max(_PIECE_CELLS // steps, 1)

        def solve(plant: Plant, numbers: dict[str, Any]) -> Schedule:
            return _solve(plant, numbers, batch=numbers["price"].shape[:1], solver=chosen)

        if chosen.name == "chain" and lanes * steps >= _FEWEST_NUMBA_CELLS:
            return solve_in_numba(solve, plant, numbers, batch)
        if lanes >= 2 * piece_lanes:
            return solve_in_pieces(solve, plant, numbers, batch, piece_lanes)
    return _solve(plant, numbers, batch=batch, solver=chosen)


def _count_steps(numbers: dict[str, Numbers]) -> int:
    shape = np.shape(numbers["price"])
    if not shape or not shape[-1]:
        raise InputError(f"price has shape {shape}, but needs a last axis of one or more steps.")
    for name in SERIES:
        length = np.shape(numbers[name])[-1:]
        if length and length != shape[-1:]:
            raise InputError(
                f"price has {shape[-1]} steps but {name} has {length[0]}. Time is the last axis "
                "of both: bring them to one step length, for example with numpy.repeat."
            )
    return shape[-1]


def _ceiling_mwh(plant: Plant) -> Numbers:
    """With room for rounding, so that one schedule's last level can start the next."""
    return plant.battery.soc_max * plant.battery.energy_mwh * (1 + 1e-6)


def _horizon_hours(step_hours: Numbers, steps: int) -> Numbers:
    hours = step_hours if is_traced(step_hours) else np.asarray(step_hours)
    return hours.sum(axis=-1) if hours.ndim else hours * steps


@functools.partial(jax.jit, static_argnames=("batch", "solver"))
def _solve(
    plant: Plant, numbers: dict[str, Any], *, batch: tuple[int, ...], solver: Solver
) -> Schedule:
    steps = numbers["price"].shape[-1:]

    flat = {k: to_lanes(v, batch, steps if k in SERIES else ()) for k, v in numbers.items()}
    lanes = to_lanes(plant, batch)
    solve = differentiate_off_ties(
        lambda *given: solver.solve(problem_of(*given)).schedule, solver.hair
    )
    schedule = solve(flat_without_battery(lanes), flat)

    valid = to_lanes(in_range(plant), batch)
    for name, value in numbers.items():
        holds = _RANGES[name].holds(value)
        valid &= to_lanes(holds.all(axis=-1) if name in SERIES and holds.ndim else holds, batch)
    hours = to_lanes(_horizon_hours(numbers["step_hours"], *steps), batch)
    valid &= solver.supports(lanes, hours, *steps)
    if "initial_mwh" in numbers:
        valid &= flat["initial_mwh"] <= _ceiling_mwh(lanes)
    status = jnp.where(valid, schedule.status, Status.INVALID_INPUT.value)
    schedule = dataclasses.replace(schedule, status=status)
    return from_lanes(nan_unless(status < Status.UNSOLVED.value, schedule), batch)


def problem_of(plant: Plant, numbers: dict[str, Any]) -> Problem:
    """From the arguments of `solve_dispatch`, as lanes."""
    battery = plant.battery
    return Problem(
        plant=plant,
        store=Store.of(battery),
        price=numbers["price"],
        generation_mw=numbers["generation_mw"],
        step_hours=numbers["step_hours"],
        opens_day=_opens_day(numbers["step_hours"]),
        last_export=LastExport(
            numbers.get("initial_export_mw", jnp.zeros_like(plant.export_mw)),
            jnp.full(plant.export_mw.shape, "initial_export_mw" in numbers),
        ),
        initial_mwh=numbers.get("initial_mwh", battery.soc_initial * battery.energy_mwh),
        end_value=numbers["end_value"],
        goal_mwh=numbers["end_soc"] * battery.energy_mwh if "end_soc" in numbers else None,
    )


def _opens_day(step_hours: Array) -> Array:
    """Every 24 hours, but an hour or less at the end joins the day before: a day can have 25."""
    ends = jnp.cumsum(step_hours, axis=-1)
    rounding_hours = 0.01
    last_day = jnp.maximum(jnp.ceil((ends[:, -1:] - 1 - rounding_hours) / 24) - 1, 0)
    day = jnp.minimum((ends - step_hours + rounding_hours) // 24, last_day)
    return jnp.diff(day, prepend=-1.0) > 0
