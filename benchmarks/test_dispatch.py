import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import Days, days_of, highs_seconds_per_day
from tests.histories import zhu_plant


@pytest.mark.parametrize(
    ("data", "steps", "years"),
    [("synthetic", 24, 100), ("dk1_2021", 24, 100), ("dk1_2021", 96, 20), ("dk1_2021", 288, 4)],
)
def test_solve_dispatch(against_highs, report, data, steps, years):
    plant, days = zhu_plant(), days_of(data, steps)
    price, generation_mw = (np.tile(v, (years, 1)) for v in (days.price, plant.wind_mw * days.wind))

    def solve():
        return hpp.solve_dispatch(plant, price, generation_mw, step_hours=24 / steps)

    jax.clear_caches()
    seconds = against_highs(solve, plant, days, len(price), rounds=9)
    milp = highs_seconds_per_day(plant, Days(*(series[::12] for series in days)), binary=True)
    report(f"HiGHS MILP {milp * 1e6:,.0f} us; {milp / seconds:,.0f} times faster")


@pytest.mark.parametrize(("steps", "years"), [(24, 100), (96, 10), (288, 1)])
def test_solve_dispatch_in_jax_alone(against_highs, steps, years):
    """What an accelerator runs, and `exact=False`. On a CPU it has one core."""
    plant, days = zhu_plant(), days_of("dk1_2021", steps)
    series = [jax.device_put(np.tile(v, (years, 1))) for v in (days.price, 120 * days.wind)]
    solve = jax.jit(lambda *v: hpp.solve_dispatch(plant, *v, step_hours=24 / steps, exact=False))
    against_highs(lambda: solve(*series), plant, days, 365 * years, rounds=5)
