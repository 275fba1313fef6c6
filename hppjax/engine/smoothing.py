"""Derivatives that count jumps.

Where a small change tips a decision, the result jumps, and the derivative along one path sees only
the flat parts between jumps. Averaged over a window of a parameter's values, the result is
continuous, and its slope is exactly the difference across that window. Values are never averaged.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from hppjax.core.errors import InputError, check_type
from hppjax.core.lanes import ratio
from hppjax.core.naming import Place, find, places_of
from hppjax.core.parameters import Range, replace_unchecked
from hppjax.engine.day_loop import Job
from hppjax.engine.design import Design
from hppjax.strategies.base import parts_of

_WIDTH = Range("half the width of a window, above zero, in the parameter's unit", 0, np.inf, False)
_GOLDEN_RATIO = (1 + 5**0.5) / 2

# Returns a pytree whose leaves have the lanes as their first axis.
Run = Callable[[Job, Array], Any]


def checked_windows(smoothing: Mapping[str, float] | None, design: Design) -> dict[Place, Any]:
    check_type("smoothing", smoothing, Mapping | None, "a dictionary such as {'end_value': 2}")
    if not smoothing:
        return {}
    places = {
        name: place
        for name, place in places_of(design).items()
        if place.get(design) is not None and name != "gate_closure_hour"
    }
    windows = {}
    for name, width in smoothing.items():
        if np.ndim(width := _WIDTH.read(f"The smoothing of {name}", width)):
            raise InputError(f"The smoothing of {name} must be one number.")
        windows[find("parameter to smooth", name, places)] = width
    return windows


def at_scattered_power(job: Job, scenario: Array) -> tuple[Job, Array]:
    """Where a scenario's derivatives are taken, for a strategy whose profit has many small kinks.

    Those lie at ratios of energy to power. The scenarios' powers cover a window evenly, so their
    mean slope is that across it, at no extra cost. The first stays where it is.
    """
    plant, half_width = job.design.plant, parts_of(job.design.strategy).slope_window
    if not half_width:
        return job, scenario
    place = ((scenario % 4096).astype(float) * _GOLDEN_RATIO + 0.5) % 1
    factor = 1 + half_width * (2 * place - 1)
    battery = replace_unchecked(plant.battery, power_mw=plant.battery.power_mw * factor)
    design = job.design._replace(plant=replace_unchecked(plant, battery=battery))
    return job._replace(design=design), scenario


def smooth_derivatives(run: Run, places: tuple[Place, ...]) -> Run:
    """`job.half_widths` has a number for each of the `places`."""

    def smoothed(job: Job, scenario: Array) -> Any:
        values = [place.get(job.design) for place in places]
        design = job.design
        for place, value in zip(places, values, strict=True):
            design = place.set(design, lax.stop_gradient(value))
        outputs = run(job._replace(design=design), scenario)
        return with_slopes(outputs, values, lax.stop_gradient(job), scenario)

    @jax.custom_jvp
    def with_slopes(outputs: Any, values: list[Array], job: Job, scenario: Array) -> Any:
        return outputs

    @functools.partial(with_slopes.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple:
        outputs, values, job, scenario = primals
        varied = [i for i, change in enumerate(tangents[1]) if not isinstance(change, SymbolicZero)]
        if not varied:
            return outputs, tangents[0]
        # One compiled copy runs them all: for each parameter its window's start, then its end.
        ends = jnp.stack([_window(places[i], job.design, job.half_widths[i]) for i in varied])
        moves = np.repeat(np.eye(len(varied), dtype=bool), 2, axis=0)

        def run_at(inputs: tuple[Array, Array]) -> Any:
            end, moves = inputs
            design = job.design
            for i, is_moved in zip(varied, moves, strict=True):
                design = places[i].set(design, jnp.where(is_moved, end, values[i]))
            return run(job._replace(design=design), scenario)

        found = lax.map(run_at, (ends.reshape(len(moves), -1), moves))
        shares = ratio(jnp.stack([tangents[1][i] for i in varied]), ends[:, 1] - ends[:, 0])
        return outputs, jax.tree.map(functools.partial(_added, shares), tangents[0], found)

    return smoothed if places else run


def _window(place: Place, design: Design, half_width: Array) -> Array:
    """Cut off where the parameter's range ends, or halfway to an end that is not allowed."""
    allowed, value, name = place.allowed, place.get(design), str(place.path[-1])
    low = allowed.low if allowed.low_allowed else (allowed.low + value) / 2
    high = allowed.high if allowed.high_allowed else (allowed.high + value) / 2
    low, high = jnp.maximum(value - half_width, low), jnp.minimum(value + half_width, high)
    owner = place._replace(path=place.path[:-1]).get(design)
    for lower, upper in owner._ORDERED:
        low = jnp.maximum(low, getattr(owner, lower)) if name == upper else low
        high = jnp.minimum(high, getattr(owner, upper)) if name == lower else high
    return jnp.stack([low, high])


def _added(shares: Array, tangent: Any, found: Array) -> Any:
    if not jnp.issubdtype(found.dtype, jnp.floating):
        return tangent
    rise = jnp.where(found[1::2] == found[::2], 0, found[1::2] - found[::2])  # even if infinite
    change = jnp.sum(rise * jnp.expand_dims(shares, range(2, rise.ndim)), axis=0)
    return change if isinstance(tangent, SymbolicZero) else tangent + change
