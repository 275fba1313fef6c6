"""Which solver takes a problem, and which problems none can take."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.dispatch.chain import most_decay
from hppjax.dispatch.chain_solver import solve_as_chain
from hppjax.dispatch.problem import Problem, Schedule
from hppjax.errors import InputError, check_choice, check_type
from hppjax.parameters import Numbers, is_traced
from hppjax.plant import Plant


class Solver(NamedTuple):
    """The user's `solver` and `exact` options. Static."""

    name: str
    exact: bool

    @classmethod
    def choose(cls, name: str, exact: bool, plant: Plant, horizon_hours: Numbers) -> "Solver":
        check_choice("solver", name, ("auto", "chain"))
        check_type("exact", exact, bool, "True or False")
        _check_is_chain(plant, horizon_hours)
        return cls(name, exact)

    def solve(self, problem: Problem) -> Schedule:
        return solve_as_chain(problem)

    def supports(self, plant: Plant, horizon_hours: Numbers) -> Array:
        """The traced twin of the checks in `choose`."""
        decay = -jnp.log1p(-plant.battery.leakage_per_hour) * horizon_hours
        return (plant.battery.quadratic_wear_cost == 0) & (decay <= most_decay())


def _check_is_chain(plant: Plant, horizon_hours: Numbers) -> None:
    battery = plant.battery
    quadratic = battery.quadratic_wear_cost
    is_set = {
        "ramp_mw_per_hour": plant.ramp_mw_per_hour is not None,
        "max_cycles_per_day": battery.max_cycles_per_day is not None,
        "quadratic_wear_cost": not is_traced(quadratic) and np.any(np.asarray(quadratic) > 0),
    }
    for name in filter(is_set.get, is_set):
        raise InputError(f"{name} is set, but the chain solver cannot carry it. Leave it out.")
    if is_traced(battery.leakage_per_hour) or is_traced(horizon_hours):
        return
    leakage, hours = np.max(np.asarray(battery.leakage_per_hour)), np.max(horizon_hours)
    if -np.log1p(-leakage) * hours > most_decay():
        raise InputError(
            f"leakage_per_hour is {leakage:g}, which over {hours:g} hours leaves less than floats "
            "can hold. Check that it is a share per hour, or solve a shorter horizon."
        )
