"""One plan under `max_cycles_per_year`: `solve_dispatch` and `prescient`."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.engine.design import Design
from hppjax.scenarios import Uniform
from hppjax.strategies import Prescient, plan_reserves
from tests.histories import NORDIC, random_history, real_history
from tests.problems import (
    assert_feasible,
    coupled_problem,
    random_problem,
    small_plant,
    solved_in_batches,
    with_budget,
)
from tests.reference.highs import InfeasibleError, highs_optimum
from tests.slopes import differences, gradient

GOOD_DAY_THEN_POOR = np.repeat([0, 100, 0, 100, 50, 55, 50, 55], 6)
thorough = pytest.mark.thorough


def test_prescient_spends_the_budget_on_the_best_day():
    start = random_history("2024-06-01").start
    history = hpp.History(start=start, step_minutes=60, spot_price=GOOD_DAY_THEN_POOR)
    cycles = np.array([0, 91.25, 365, 547.5, 1e4])
    plant = small_plant(energy_mwh=1, soc_initial=0, max_cycles_per_year=cycles)
    result = hpp.backtest(plant, NORDIC, Prescient(), history)
    np.testing.assert_allclose(result.profit[:, 0], [0, 50, 200, 205, 210], atol=1e-9)
    np.testing.assert_allclose(result.cycles[:, 0], [0, 0.5, 2, 3, 4], atol=1e-9)
    assert np.all(result.status == hpp.Status.OPTIMAL)


@pytest.mark.parametrize(
    ("count", "solver", "x64", "relative", "slack_mw"),
    [
        (40, "auto", True, 1e-8, 1e-8),
        pytest.param(300, "auto", True, 1e-8, 1e-8, marks=thorough),
        pytest.param(300, "auto", False, 2e-4, 2e-3, marks=thorough),
        pytest.param(300, "jaxopt", True, 1e-5, 1e-3, marks=thorough),
    ],
)
def test_the_objective_equals_the_milp(count, solver, x64, relative, slack_mw):
    problems = []
    for seed in range(count):
        problem = with_budget(random_problem(seed, negative_share=0.3, step_counts=[24]), seed)
        plant = problem["plant"]
        # Without leakage, so that no floor or goal asks for more than the budget.
        battery = dataclasses.replace(plant.battery, leakage_per_hour=0)
        plant = dataclasses.replace(plant, battery=battery, curtailment=True)
        initial_mwh = max(problem["initial_mwh"], battery.soc_min * battery.energy_mwh)
        end_soc = None if count < 100 else problem["end_soc"]
        problems.append(problem | {"plant": plant, "initial_mwh": initial_mwh, "end_soc": end_soc})
    with jax.enable_x64(x64):
        schedules = solved_in_batches(problems, solver=solver)
    binding = 0
    for seed, (problem, schedule) in enumerate(zip(problems, schedules, strict=True)):
        optimum, shortfall_mwh = highs_optimum(**problem)
        rounding = relative * max(abs(optimum), 1000)
        assert schedule.objective - rounding <= optimum, seed
        assert optimum <= schedule.objective + schedule.gap + rounding, seed
        assert schedule.end_shortfall_mwh == pytest.approx(shortfall_mwh, abs=slack_mw), seed
        assert_feasible(schedule, problem, slack_mw)
        free = dataclasses.replace(problem["plant"].battery, max_cycles_per_year=None)
        free = dataclasses.replace(problem["plant"], battery=free)
        binding += highs_optimum(**problem | {"plant": free}, binary=False)[0] > optimum + 1
    assert binding >= count / 3
    assert np.mean([own.status == hpp.Status.OPTIMAL for own in schedules]) >= 0.95


@thorough
def test_with_leakage_a_plan_is_optimal():
    problems = [with_budget(random_problem(seed, step_counts=[24]), seed) for seed in range(200)]
    schedules = solved_in_batches(problems)
    for seed, (problem, schedule) in enumerate(zip(problems, schedules, strict=True)):
        assert_feasible(schedule, problem, 1e-8)
        assert (schedule.status, schedule.gap) == (hpp.Status.OPTIMAL, 0), seed
        optimum = highs_optimum(**problem)[0]
        assert schedule.objective == pytest.approx(optimum, rel=1e-7, abs=1e-4), seed


@thorough
def test_beside_a_daily_cap_and_a_ramp_limit():
    problems = [with_budget(coupled_problem(seed), seed) | {"end_soc": None} for seed in range(40)]
    compared = 0
    for problem, schedule in zip(problems, solved_in_batches(problems), strict=True):
        try:
            optimum = highs_optimum(**problem)[0]
        except InfeasibleError:
            assert schedule.status >= hpp.Status.UNSOLVED
            continue
        assert schedule.objective == pytest.approx(optimum, rel=1e-5, abs=0.05)
        assert_feasible(schedule, problem, 1e-3)
        compared += 1
    assert compared >= 20


@thorough
def test_calls_of_a_reserve_count():
    """Each MW moves 0.2 MWh an hour, and the budget allows 0.1."""
    product = hpp.ReserveProduct("fcr", 1, 1, up_activation=0.1, down_activation=0.1)
    plant = small_plant(max_cycles_per_year=0.1 * 8760 / 4)
    reserves = {"reserves": [product], "reserve_prices": {"fcr": 10}}
    schedule = hpp.solve_dispatch(plant, [50] * 24, 0, end_soc=0.5, **reserves)
    assert schedule.objective == pytest.approx(0.5 * 24 * 10, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "jaxopt"])
@thorough
def test_prescients_gradient_equals_differences(solver):
    battery = hpp.Battery(21.3, 63.7, wear_cost=1.1, max_cycles_per_year=301.7)
    design = Design(hpp.Plant(120, 97.1, battery, import_mw=9.3), NORDIC, Prescient())
    names = ("power_mw", "energy_mwh", "max_cycles_per_year", "charge_efficiency", "wear_cost")
    history, steps = random_history(days=3), np.array([1e-3, 1e-3, 1e-2, 1e-5, 1e-3])
    found = gradient(design, names, history, solver=solver)
    np.testing.assert_allclose(found, differences(design, names, history, steps), rtol=1e-4)
    assert found[2] > 1


def test_the_gradient_of_a_dispatch_equals_differences():
    price = np.random.default_rng(0).uniform(5, 100, (8, 24))

    def objective(numbers):
        power_mw, energy_mwh, cycles, efficiency = numbers
        battery = hpp.Battery(
            power_mw, energy_mwh, charge_efficiency=efficiency, max_cycles_per_year=cycles
        )
        plant = hpp.Plant(0, 50, battery, import_mw=50)
        return hpp.solve_dispatch(plant, price, 0, solver="chain", exact=False).objective.sum()

    numbers, solve = np.array([21.3, 63.7, 401.7, 0.93]), jax.jit(jax.value_and_grad(objective))
    sides = [[solve(numbers + s * step)[0] for step in 1e-6 * np.eye(4)] for s in (1, -1)]
    found = solve(numbers)[1]
    np.testing.assert_allclose(found, np.subtract(*sides) / 2e-6, rtol=1e-5)
    assert found[2] > 1


@thorough
@pytest.mark.parametrize(("x64", "relative"), [(True, 1e-8), (False, 1e-4)])
def test_a_real_year_equals_the_lp(x64, relative):
    """Prices are kept above zero, where the LP is exact."""
    price = np.maximum(real_history("dk2_2023_2024").spot_price[-8760:], 1)
    plant = hpp.Plant(0, 1, hpp.Battery(1, 2, max_cycles_per_year=250), import_mw=1)
    with jax.enable_x64(x64):
        schedule = jax.device_get(hpp.solve_dispatch(plant, price, 0))
    optimum = highs_optimum(plant, price, 0, binary=False)[0]
    assert schedule.objective == pytest.approx(optimum, rel=relative)
    assert schedule.status == hpp.Status.OPTIMAL


def test_plan_reserves_refuses_a_budget():
    plant = hpp.Plant(10, 10, hpp.Battery(1, 2, max_cycles_per_year=365))
    with pytest.raises(hpp.InputError, match=r"max_cycles_per_year is set.*Leave it out"):
        plan_reserves(plant, Uniform(0, np.ones(4)), *np.repeat([[50], [60], [40]], 4, axis=1))


@pytest.mark.parametrize("cycles", [-1, np.nan, np.inf])
def test_a_budget_must_be_a_finite_number_and_not_negative(cycles):
    with pytest.raises(hpp.InputError, match=r"max_cycles_per_year.*leave it out"):
        hpp.Battery(1, 2, max_cycles_per_year=cycles)
