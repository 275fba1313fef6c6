"""The time that HiGHS takes for days with reserves."""

import jax
import numpy as np

from benchmarks.peers import seconds_of
from tests.reference.stacking import StackingModel


def whole_days(problem):
    """Of a batch like `tests.reserve_problems.dk2_days`: each day's first 24 steps, as hours."""
    series = {name: problem[name] for name in ("price", "generation_mw", "reserve_prices")}
    return problem | jax.tree.map(lambda days: days[:, :24], series) | {"step_hours": 1.0}


def highs_seconds_per_stacked_day(problem, *, binary=False, every=1):
    """One model is kept; each day changes its costs and bounds, and starts from the last basis.

    `problem` holds the arguments of `solve_dispatch` for a batch of days, with `end_soc`. Only
    HiGHS is timed: each day's costs are worked out before.
    """
    plant, steps = problem["plant"], problem["price"].shape[-1]
    assert plant.curtailment
    model = StackingModel(plant, steps, problem["reserves"], step_hours=24 / steps, binary=binary)
    for option in ("mip_rel_gap", "mip_abs_gap", "mip_feasibility_tolerance"):
        model.highs.setOptionValue(option, 1e-6)
    goal_mwh, nothing = problem["end_soc"] * plant.battery.energy_mwh, np.zeros(steps)
    model.highs.changeColBounds(model.stored[-1], goal_mwh, goal_mwh)
    days = []
    for day in range(0, len(problem["price"]), every):
        prices = {name: series[day] for name, series in problem["reserve_prices"].items()}
        model.set_day(problem["price"][day], problem["generation_mw"][day], prices)
        days.append((model.cost, problem["generation_mw"][day]))

    def solve(days):
        for cost, generation_mw in days:
            model.highs.changeColsBounds(steps, model.used, nothing, generation_mw)
            model.highs.changeColsCost(len(model.priced), model.priced, cost)
            model.run()

    solve(days[:2])
    return seconds_of(lambda: solve(days)) / len(days)
