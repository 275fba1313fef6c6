"""JAXopt, branch-and-bound and long horizons."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import Days, days_of, highs_seconds_per_day, milp_seconds, seconds_of
from hppjax.core.lanes import to_lanes
from hppjax.data.history import columns_of
from hppjax.optimise.arguments import problem_of
from hppjax.optimise.programme.lowering import formulate
from tests.histories import HARD_DAYS, NORDIC, das_plant, hard_day, real_history, zhu_plant
from tests.reference.osqp import box_osqp


def solve_with_jaxopt(days, years):
    steps = days.price.shape[1]
    price, generation_mw = (np.tile(v, (years, 1)) for v in (days.price, 120 * days.wind))
    return lambda: hpp.solve_dispatch(
        zhu_plant(), price, generation_mw, step_hours=24 / steps, solver="jaxopt"
    )


@pytest.mark.parametrize(("steps", "years"), [(24, 12), (96, 3), (288, 1)])
def test_jaxopt(against_highs, report, steps, years):
    days = days_of("dk1_2021", steps)
    jax.clear_caches()
    seconds = against_highs(
        solve_with_jaxopt(days, years), zhu_plant(), days, 365 * years, rounds=5
    )
    report(f"{seconds / steps * 1e6:.2f} us a step")


def test_jaxopt_against_stock_box_osqp(median_seconds, report):
    """The same programme, matrix-free and vmapped, on every sixth day."""
    days = days_of("dk1_2021")
    seconds = median_seconds(solve_with_jaxopt(days, 12), rounds=5) / (12 * 365)
    price, wind = (series[::6] for series in days)
    numbers = {"price": price, "generation_mw": 120 * wind, "step_hours": np.ones_like(price)}
    problem = problem_of(
        to_lanes(zhu_plant(), price.shape[:1]), numbers | {"end_value": np.zeros(len(price))}
    )
    form = formulate(problem)
    solve = jax.jit(box_osqp)
    money = -form.programme.value(solve(form.programme)) * form.unit_money
    peer = seconds_of(lambda: solve(form.programme)) / len(price)
    error = np.abs(money / hpp.solve_dispatch(zhu_plant(), price, 120 * wind).objective - 1).max()
    report(
        f"BoxOSQP {peer * 1e6:,.0f} us a day, and up to {error:.1%} off; "
        f"{peer / seconds:,.0f} times faster"
    )


@pytest.mark.parametrize("day", HARD_DAYS)
def test_a_hard_day(median_seconds, report, day):
    problem, finest = hard_day(day, 96), hard_day(day, 288)
    seconds = median_seconds(lambda: hpp.solve_dispatch(**problem), rounds=21)
    proof, near = (milp_seconds(**problem, most_seconds=40, gap=gap) for gap in (0.0, 1e-4))
    finest_seconds = min(seconds_of(lambda: hpp.solve_dispatch(**finest)) for _ in range(3))
    report(
        f"{seconds * 1e3:.1f} ms; HiGHS {proof:.2f} s to a proof ({proof / seconds:,.0f} times), "
        f"{near:.2f} s to 0.01% ({near / seconds:,.0f} times); "
        f"288 steps {finest_seconds * 1e3:.1f} ms"
    )


def test_an_exact_backtest(median_seconds, report):
    plant, days = das_plant(), days_of("dk2_2023_2024")
    scenarios = hpp.scenarios.Bootstrap(real_history("dk2_2023_2024"), 100)
    strategy = hpp.strategies.DayAhead(foresight=True)

    def run():
        return hpp.backtest(plant, NORDIC, strategy, scenarios)

    seconds, result = median_seconds(run, rounds=5), run()
    peer = highs_seconds_per_day(plant, Days(*(series[::3] for series in days)), binary=True)
    assert np.all(result.status == hpp.Status.OPTIMAL)
    report(
        f"{seconds:.2f} s, with {result.branching_days.mean():.0f} of {len(days.price)} days "
        f"searched; HiGHS MILP {peer * 1e6:,.0f} us a day; "
        f"{peer * 100 * len(days.price) / seconds:,.0f} times faster"
    )


@pytest.mark.parametrize("plant", [zhu_plant(), das_plant()], ids=["zhu", "das"])
def test_prescient_on_ten_times_the_horizon(median_seconds, report, plant):
    """A year of five-minute steps, against the mean of its ten tenths."""
    history = real_history("dk1_2021")
    held = {name: np.repeat(series, 3) for name, series in columns_of(history).items()}
    market = hpp.Market.preset("real-time", timezone="Etc/GMT-1")

    def run(first_day, days):
        columns = {k: v[288 * first_day : 288 * (first_day + days)] for k, v in held.items()}
        part = dataclasses.replace(history, step_minutes=5, **columns)
        return lambda: hpp.backtest(plant, market, hpp.strategies.Prescient(), part)

    year = median_seconds(run(0, 365), rounds=5)
    tenths = [run(int(36.5 * tenth), 36) for tenth in range(10)]
    tenth = np.median([np.mean(list(map(seconds_of, tenths))) for _ in range(5)]) * 36.5 / 36
    report(f"105,120 steps {year:.2f} s; {year / tenth:.1f} times the time of a tenth")
