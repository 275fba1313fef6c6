"""Which solver takes a problem, and which problems none can take."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.errors import InputError, check_choice, check_type
from hppjax.core.lanes import any_lane
from hppjax.core.parameters import Numbers, is_traced
from hppjax.optimise.chain.budget import solve_within_budget
from hppjax.optimise.chain.kernel import MOST_SWEPT_STEPS, most_decay
from hppjax.optimise.chain.solver import solve_as_chain
from hppjax.optimise.problem import Answer, Problem
from hppjax.optimise.programme.solver import solve_as_programme
from hppjax.plant.assets import Plant, couplings


class Solver(NamedTuple):
    """The user's `solver` and `exact` options, as far as the plant settles them. Static."""

    name: str  # "auto" only while a traced quadratic wear cost leaves the choice open
    exact: bool
    is_chain: bool  # known to be one
    may_bend_ramp: bool = False  # where it cannot be kept, in place of failing
    insists_on_jaxopt: bool = False  # the user named it, so a CPU leaves the loop to it

    @classmethod
    def choose(
        cls,
        name: str,
        exact: bool,
        plant: Plant,
        hours: Numbers,
        steps: int,
        *,
        has_reserves: bool = False,
        is_one_day: bool = False,
    ) -> "Solver":
        """`hours` and `steps` are the length of the horizon."""
        check_options(name, exact)
        coupled, insists_on_jaxopt = couplings(plant), name == "jaxopt"
        if is_one_day:  # the cap is then a budget
            coupled = [each for each in coupled if each != "max_cycles_per_day"]
        coupled = [*coupled, *["reserves"] * has_reserves]
        if name == "chain" and coupled:
            raise InputError(
                f"{coupled[0]} is set, which solver 'chain' cannot carry. Use solver 'auto'."
            )
        is_chain = not coupled and not is_traced(plant.battery.quadratic_wear_cost)
        if name == "auto" and (is_chain or coupled):
            name = "chain" if is_chain else "jaxopt"
        if name != "jaxopt" and steps <= MOST_SWEPT_STEPS:
            _check_leakage(plant, hours)
        return cls(name, exact, is_chain or name == "chain", insists_on_jaxopt=insists_on_jaxopt)

    @property
    def tie_perturbation(self) -> float:
        """A change in a limit that the solver can tell from none, and a user cannot."""
        if jnp.result_type(float) != jnp.float64:
            return 1e-4
        return 1e-8 if self.name == "chain" else 5e-6

    def solve(self, problem: Problem) -> Answer:
        has_budget = problem.storage.most_today_mwh is not None

        def as_chain() -> Answer:
            return (solve_within_budget if has_budget else solve_as_chain)(problem, self.exact)

        def as_programme() -> Answer:
            return solve_as_programme(
                problem,
                self.exact,
                is_chain=self.is_chain and not has_budget and not problem.reserves,
                may_bend=self.may_bend_ramp,
                needs_jaxopt=self.insists_on_jaxopt,
            )

        if problem.reserves:
            return as_programme()
        if self.name == "auto":
            is_quadratic = any_lane(problem.storage.quadratic_wear_cost > 0)
            return lax.cond(is_quadratic, as_programme, as_chain)
        return as_chain() if self.name == "chain" else as_programme()

    def supports(self, plant: Plant, hours: Numbers, steps: int) -> Array:
        """The traced twin of the checks in `choose`."""
        is_swept = self.name != "jaxopt" and steps <= MOST_SWEPT_STEPS
        decay = -jnp.log1p(-plant.battery.leakage_per_hour) * hours
        is_linear = plant.battery.quadratic_wear_cost == 0
        return (is_linear | (self.name != "chain")) & ((decay <= most_decay()) | (not is_swept))


def check_options(name: str, exact: bool) -> None:
    check_choice("solver", name, ("auto", "chain", "jaxopt"))
    check_type("exact", exact, bool, "True or False")


def _check_leakage(plant: Plant, horizon_hours: Numbers) -> None:
    if is_traced(plant.battery.leakage_per_hour) or is_traced(horizon_hours):
        return
    leakage, hours = np.max(np.asarray(plant.battery.leakage_per_hour)), np.max(horizon_hours)
    if -np.log1p(-leakage) * hours > most_decay():
        raise InputError(
            f"leakage_per_hour is {leakage:g}, which over {hours:g} hours leaves less than floats "
            "can hold. Check that it is a share per hour, or solve a shorter horizon."
        )
