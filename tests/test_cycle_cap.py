"""One day's cycle cap is a single row, which the chain carries."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import hppjax as hpp
from tests.histories import NORDIC, hard_day, random_history, zhu_plant
from tests.problems import (
    of_two_kinds,
    random_problem,
    small_plant,
    solved_in_batches,
)
from tests.reference.highs import highs_optimum
from tests.test_dispatch_exact import assert_bracketed, assert_optimal, with_optima

thorough = pytest.mark.thorough


def capped(problem, cycles):
    plant = problem["plant"]
    battery = dataclasses.replace(plant.battery, max_cycles_per_day=cycles)
    return problem | {"plant": dataclasses.replace(plant, battery=battery)}


@functools.cache
def capped_problems(count):
    """Many prices are negative, and some caps are too small for the goal."""
    problems = []
    for seed in range(count):
        problem = of_two_kinds(random_problem(seed, negative_share=0.4, step_counts=[24]))
        rng, battery = np.random.default_rng([seed, 4]), problem["plant"].battery
        # So that the cap lets it hold its floor: where it does not, the reference ranks otherwise.
        battery = dataclasses.replace(battery, leakage_per_hour=min(battery.leakage_per_hour, 0.01))
        problem["plant"] = dataclasses.replace(problem["plant"], battery=battery)
        problem["initial_mwh"] = max(problem["initial_mwh"], battery.soc_min * battery.energy_mwh)
        problems.append(capped(problem, rng.choice([0.1, 0.5, 1, 1.5, rng.uniform(0.1, 3)])))
    return with_optima(problems)


@pytest.mark.parametrize("count", [60, pytest.param(600, marks=thorough)])
def test_the_objective_equals_the_milp(count):
    problems, optima = capped_problems(count)
    assert_optimal(problems, optima, solved_in_batches(problems, solver="chain"))


@thorough
def test_an_accelerator_finds_the_same_or_says_how_far_off_it_may_be(in_jax):
    problems, optima = capped_problems(600)
    assert_optimal(problems, optima, solved_in_batches(problems))
    free = [n for n, problem in enumerate(problems) if problem["end_soc"] is None]
    problems, optima = [problems[n] for n in free], [optima[n] for n in free]
    relaxed = solved_in_batches(problems, exact=False)
    assert 5 < assert_bracketed(problems, optima, relaxed, hpp.Status.FEASIBLE) < len(free) / 2


@thorough
@pytest.mark.parametrize("cycles", [0.5, 1.5])
def test_a_long_run_of_negative_quarter_hours(cycles):
    problem = capped(hard_day("2024-07-07", 96), cycles)
    found = hpp.solve_dispatch(**problem)
    assert found.status == hpp.Status.OPTIMAL
    assert found.objective == pytest.approx(highs_optimum(**problem)[0], rel=1e-7)


def test_a_cap_too_small_for_the_floor_is_spent_on_it():
    plant = small_plant(soc_min=0.5, max_cycles_per_day=0.1)
    problem = {"plant": plant, "price": np.arange(24.0) + 1, "generation_mw": 0, "initial_mwh": 0}
    found = hpp.solve_dispatch(**problem)
    assert found.status == hpp.Status.OPTIMAL
    np.testing.assert_allclose(found.stored_mwh, 0.4)


@thorough
def test_a_backtest_and_its_slopes():
    history, strategy = random_history(days=10), hpp.strategies.DayAhead(foresight=True)

    def profit(numbers, solver="auto"):
        battery = hpp.Battery(numbers[0], numbers[1], max_cycles_per_day=numbers[2], wear_cost=1)
        plant = zhu_plant(battery=battery, import_mw=20)
        return hpp.backtest(plant, NORDIC, strategy, history, solver=solver).profit[0]

    numbers = np.array([21.3, 47.1, 0.83])
    assert profit(numbers) == pytest.approx(float(profit(numbers, "jaxopt")), rel=1e-7)
    steps = 1e-6 * np.eye(3)
    expected = [(profit(numbers + step) - profit(numbers - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(profit)(numbers), expected, rtol=1e-4)
    assert expected[2] > 0
