"""The arguments of `solve_dispatch`: their checks, and the storage problem that they describe."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.core.errors import InputError
from hppjax.core.lanes import along_steps
from hppjax.core.parameters import (
    COST,
    ENERGY,
    HOURS,
    POWER,
    PRICE,
    SHARE,
    Numbers,
    Range,
    batch_hints,
    batch_shape,
    check_order,
    is_known_positive,
    is_known_zero,
    is_ordered,
    named_shapes,
)
from hppjax.core.payoff import Knee, Payoff
from hppjax.optimise.problem import LONGEST_DAY_HOURS, Problem
from hppjax.optimise.reserve_arguments import (
    BLOCK_OPENINGS,
    BY_PRODUCT,
    block_openings,
    reserves_of,
    valid_reserves,
)
from hppjax.plant.assets import Plant, budget_mwh
from hppjax.plant.dynamics import LastExport, Ramp, Storage
from hppjax.plant.limits import LIMIT_SERIES, LIMITS_BY_TIME, Conditions, limits_of

# Those that have a time axis.
SERIES = {
    "price": PRICE,
    "generation_mw": POWER,
    "step_hours": HOURS,
    "import_price": PRICE,
    "generation_premium": PRICE,
    "solar_generation_mw": POWER,
    "export_limit_mw": POWER,
    "import_limit_mw": POWER,
    "battery_availability": SHARE,
    "firm_mw": POWER,
    "shortfall_penalty": COST,
}
WITH_STEPS = (*SERIES, *BY_PRODUCT, BLOCK_OPENINGS)  # and the dictionaries of such
_RANGES = SERIES | {
    "initial_mwh": ENERGY,
    "initial_export_mw": Range("a finite power in MW"),
    "end_value": PRICE,
    "end_soc": SHARE,
}
_REQUIRED = ("price", "generation_mw", "step_hours", "end_value", "firm_mw")
_ABSENT_IF_ZERO = ("generation_premium", "shortfall_penalty")
_ORDERED = (("price", "import_price"), ("solar_generation_mw", "generation_mw"))

Arguments = dict[str, Any]


def checked_arguments(
    plant: Plant, given: Arguments, of_reserves: Arguments
) -> tuple[Arguments, tuple[int, ...]]:
    """Those that count, as numbers, and the shape of their batch. `of_reserves` are read."""
    numbers = {
        name: _RANGES[name].read(name, value)
        for name, value in given.items()
        if value is not None or name in (*_REQUIRED, *_ABSENT_IF_ZERO)
    }
    series_shapes = {name: np.shape(numbers[name]) for name in SERIES if name in numbers}
    for name in filter(of_reserves.__contains__, BY_PRODUCT):
        series_shapes |= named_shapes(of_reserves[name], name)
    steps = _count_steps(series_shapes)
    shapes = {name: np.shape(value) for name, value in numbers.items()}
    shapes |= {name: shape[:-1] for name, shape in series_shapes.items()}
    if of_reserves:
        products = of_reserves["reserves"]
        shapes |= named_shapes(products, "reserves")
        numbers |= of_reserves
        numbers[BLOCK_OPENINGS] = block_openings(products, numbers["step_hours"], steps)
    batch = batch_shape(named_shapes(plant, "plant") | shapes)
    if not any(shapes.values()):
        for hint in batch_hints(plant, LIMITS_BY_TIME, steps):
            warnings.warn(hint, stacklevel=3)
    if "initial_mwh" in numbers:
        ceiling_mwh = _ceiling_mwh(plant)
        check_order("initial_mwh", numbers["initial_mwh"], "soc_max * energy_mwh", ceiling_mwh)
    for lower, upper in _ORDERED:
        if lower in numbers and upper in numbers:
            check_order(lower, numbers[lower], upper, numbers[upper])
    is_mixed = is_known_positive(plant.wind_mw) and is_known_positive(plant.solar_mw)
    if is_mixed and plant.inverter_mw is not None and "solar_generation_mw" not in numbers:
        raise InputError(
            "The plant has wind, solar and inverter_mw, but only solar passes the inverter. Give "
            "its part of generation_mw as solar_generation_mw."
        )
    absent = [name for name in _ABSENT_IF_ZERO if is_known_zero(numbers[name])]
    absent += ["firm_mw"] * ("shortfall_penalty" in absent)
    return {name: value for name, value in numbers.items() if name not in absent}, batch


def are_valid(plant: Plant, numbers: Arguments) -> Array:
    """The traced twin of the checks above, for lanes."""
    masks = [_RANGES[name].holds(value) for name, value in numbers.items() if name in _RANGES]
    masks += valid_reserves(numbers) if "reserves" in numbers else []
    masks += [is_ordered(numbers[a], numbers[b]) for a, b in _ORDERED if {a, b} <= numbers.keys()]
    if "initial_mwh" in numbers:
        masks.append(numbers["initial_mwh"] <= _ceiling_mwh(plant))
    if plant.inverter_mw is not None and "solar_generation_mw" not in numbers:
        masks.append((plant.wind_mw == 0) | (plant.solar_mw == 0))
    return jnp.stack([mask.reshape(len(mask), -1).all(axis=-1) for mask in masks]).all(axis=0)


def problem_of(plant: Plant, numbers: Arguments) -> Problem:
    """All arrays must have the same batch axes, if only of length one."""
    battery, along = plant.battery, along_steps(plant)
    generation_mw, solar_mw = numbers["generation_mw"], numbers.get("solar_generation_mw")
    if solar_mw is None and plant.inverter_mw is not None:
        solar_mw = jnp.where(along.solar_mw > along.wind_mw, generation_mw, 0)
    limits = {name: numbers[name] for name in LIMIT_SERIES if name in numbers}
    ramp = None
    if plant.ramp_mw_per_hour is not None:
        last_mw = numbers.get("initial_export_mw", jnp.zeros_like(plant.export_mw))
        is_known = jnp.full(last_mw.shape, "initial_export_mw" in numbers)
        ramp = Ramp(plant.ramp_mw_per_hour, LastExport(last_mw, is_known))
    budget = None
    if battery.max_cycles_per_year is not None:
        budget = budget_mwh(battery, numbers["step_hours"].sum(axis=-1))
    return Problem(
        payoff=_payoff_of(numbers),
        limits=limits_of(along, Conditions(generation_mw, solar_mw, **limits)),
        step_hours=numbers["step_hours"],
        storage=Storage.of(battery)._replace(budget_mwh=budget),
        initial_mwh=numbers.get("initial_mwh", battery.soc_initial * battery.energy_mwh),
        end_value=numbers["end_value"],
        goal_mwh=numbers["end_soc"] * battery.energy_mwh if "end_soc" in numbers else None,
        ramp=ramp,
        opens_day=None if battery.max_cycles_per_day is None else _opens_day(numbers["step_hours"]),
        reserves=reserves_of(numbers) if "reserves" in numbers else None,
    )


def _payoff_of(numbers: Arguments) -> Payoff:
    price, knees = numbers["price"], []
    nothing: Numbers = np.zeros((*price.shape[:-1], 1), price.dtype)
    if "import_price" in numbers:
        extra = numbers["import_price"] - price
        knees.append(Knee(nothing, jnp.where(extra < 0, 0, extra), nothing))  # only by rounding
    if "shortfall_penalty" in numbers:
        knees.append(Knee(numbers["firm_mw"], numbers["shortfall_penalty"], nothing))
    return Payoff(price, tuple(knees), numbers.get("generation_premium"))


def _count_steps(shapes: dict[str, tuple[int, ...]]) -> int:
    shape = shapes["price"]
    if not shape or not shape[-1]:
        raise InputError(f"price has shape {shape}, but needs a last axis of one or more steps.")
    for name, own in shapes.items():
        length = own[-1:]
        if length and length != shape[-1:]:
            raise InputError(
                f"price has {shape[-1]} steps but {name} has {length[0]}. Time is the last axis "
                "of both: bring them to one step length, for example with numpy.repeat."
            )
    return shape[-1]


def _ceiling_mwh(plant: Plant) -> Numbers:
    """With room for rounding, so that one schedule's end can start the next."""
    return plant.battery.soc_max * plant.battery.energy_mwh * (1 + 1e-6)


def _opens_day(step_hours: Array) -> Array:
    """Every 24 hours, but an hour or less at the end joins the day before: a day can have 25."""
    ends = jnp.cumsum(step_hours, axis=-1)
    rounding_hours = 0.01
    beyond_hours = LONGEST_DAY_HOURS - 24 + rounding_hours
    last_day = jnp.maximum(jnp.ceil((ends[:, -1:] - beyond_hours) / 24) - 1, 0)
    day = jnp.minimum((ends - step_hours + rounding_hours) // 24, last_day)
    return jnp.diff(day, prepend=-1.0) > 0
