"""Branch-and-bound: its optima, its limits, and when it leaves the device."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.optimise.chain import on_host
from hppjax.optimise.search import on_host as search
from hppjax.runtime import native
from tests.histories import HARD_DAYS, hard_day
from tests.problems import (
    assert_feasible,
    coupled_problem,
    of_two_kinds,
    random_problem,
    small_plant,
    solved_in_batches,
)
from tests.reference.highs import InfeasibleError, highs_optimum


def with_optima(problems):
    def optimum(problem):
        try:
            return highs_optimum(**problem)
        except InfeasibleError:
            return None

    return problems, list(map(optimum, problems))


@functools.cache
def chain_problems():
    return with_optima(
        [random_problem(s, negative_share=0.4, step_counts=[24]) for s in range(1000)]
    )


@functools.cache
def coupled_problems():
    return with_optima([of_two_kinds(coupled_problem(seed)) for seed in range(280)])


def assert_optimal(problems, optima, schedules):
    for number, (problem, optimum, found) in enumerate(
        zip(problems, optima, schedules, strict=True)
    ):
        if optimum is None:
            assert found.status == hpp.Status.INFEASIBLE, number
            assert np.isnan(found.objective), number
            continue
        assert (found.status, found.gap) == (hpp.Status.OPTIMAL, 0), number
        assert found.objective == pytest.approx(optimum[0], rel=1e-6, abs=1e-4), number
        assert found.end_shortfall_mwh == pytest.approx(optimum[1], abs=1e-5), number
        assert_feasible(found, problem, 2e-5)


def assert_bracketed(problems, optima, schedules, status):
    """Feasible, and the optimum is within the gap. Returns how many have `status`."""
    for number, (problem, optimum, found) in enumerate(
        zip(problems, optima, schedules, strict=True)
    ):
        if found.status < hpp.Status.UNSOLVED:
            assert found.status in (hpp.Status.OPTIMAL, status)
            assert_feasible(found, problem, 2e-5)
            assert found.gap < 24 * 100 * 300  # of the size of money, never of a penalty
            assert optimum[0] <= found.objective + found.gap + 1e-6 * abs(optimum[0]) + 1e-4, number
        elif found.status == hpp.Status.INFEASIBLE:
            assert optimum is None, number
    return sum(found.status == status for found in schedules)


@pytest.mark.thorough
def test_chain_problems_equal_the_milp_on_either_solver(monkeypatch):
    problems, optima = chain_problems()
    assert_optimal(problems, optima, solved_in_batches(problems))
    some = [n for n, p in enumerate(problems) if p["plant"].curtailment == (p["end_soc"] is None)]
    some = [problems[n] for n in some], [optima[n] for n in some]
    assert_optimal(*some, solved_in_batches(some[0], solver="jaxopt"))

    monkeypatch.setattr(on_host, "_MOST_NODES_PER_STEP", 0)
    jax.clear_caches()
    stopped = solved_in_batches(problems)
    assert assert_bracketed(problems, optima, stopped, hpp.Status.NODE_LIMIT) > 200


@pytest.mark.thorough
def test_coupled_problems_equal_the_milp_or_say_why_not(monkeypatch):
    problems, optima = coupled_problems()
    assert 200 <= sum(optimum is not None for optimum in optima) < len(optima) - 20
    assert_optimal(problems, optima, solved_in_batches(problems))

    rounded = solved_in_batches(problems, exact=False)
    assert assert_bracketed(problems, optima, rounded, hpp.Status.FEASIBLE) > 5
    monkeypatch.setattr(search, "_MOST_NODE_STEPS", 0)
    monkeypatch.setattr(search, "_FEWEST_NODES", 1)
    stopped = solved_in_batches(problems * 2)[: len(problems)]  # new shapes, to be traced anew
    assert assert_bracketed(problems, optima, stopped, hpp.Status.NODE_LIMIT) > 5


@pytest.mark.parametrize("day", HARD_DAYS)
def test_hard_days(day):
    hourly, quarterly, finest = (hpp.solve_dispatch(**hard_day(day, n)) for n in (24, 96, 288))
    np.testing.assert_allclose([hourly.objective, quarterly.objective], HARD_DAYS[day], atol=1e-4)
    assert finest.objective > quarterly.objective
    assert hourly.status == quarterly.status == finest.status == hpp.Status.OPTIMAL


FULL = small_plant(soc_initial=1, charge_efficiency=0.9, discharge_efficiency=0.9)


@pytest.mark.parametrize("x64", [True, False])
def test_a_full_battery_stays_idle_at_a_negative_price(x64):
    with jax.enable_x64(x64):
        schedule = hpp.solve_dispatch(FULL, [-100], 0)
    assert (schedule.objective, schedule.gap, schedule.status) == (0, 0, hpp.Status.OPTIMAL)


def test_an_accelerator_sends_the_host_only_the_problems_that_need_it(in_jax, monkeypatch):
    calls = []

    def counted(solve, given, found, on_host=native.Native.on_host):
        calls.append((len(given[0]), given[3][given[0]].tolist()))
        on_host(solve, given, found)

    monkeypatch.setattr(native.Native, "on_host", counted)
    monkeypatch.setattr(native._Call, "_on_cpu", native._Call._in_parcels)
    solve = jax.jit(jax.vmap(lambda price: hpp.solve_dispatch(FULL, price, 0).objective))
    price = np.ones((3, 100, 2))
    solve(price).block_until_ready()
    assert calls == []
    price[0, 5] = price[2, 77] = -100
    objective = solve(price).block_until_ready()
    assert calls == [(64, [[-100, -100]] * 2)]
    # It sells 0.81 MWh at a loss, to make room for 1 MWh.
    np.testing.assert_allclose(objective[(0, 2), (5, 77)], 19)


@pytest.mark.parametrize("ramp", [None, 0.5])
@pytest.mark.parametrize("exact", [True, False])
def test_only_an_exact_solve_leaves_the_device(monkeypatch, ramp, exact):
    monkeypatch.setattr("hppjax.optimise.programme.solver.on_cpu", lambda: False)
    plant = hpp.Plant(0, 1, FULL.battery, import_mw=1, ramp_mw_per_hour=ramp)
    traced = jax.make_jaxpr(lambda price: hpp.solve_dispatch(plant, price, 0, exact=exact))
    assert (
        "ffi_call" in str(traced(jnp.ones(3))) or "callback" in str(traced(jnp.ones(3)))
    ) == exact


@pytest.mark.thorough
def test_large_batches_in_flight_on_one_core_do_not_hang():
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, hppjax as hpp
plant = hpp.Plant(0, 1, hpp.Battery(1, 2, soc_initial=1), import_mw=1)
solve = jax.jit(lambda price: hpp.solve_dispatch(plant, price, 0).status)
price = np.where(np.arange(20_000)[:, None] % 100, 1.0, -np.ones(4))
assert not np.any([solve(price) for _ in range(10)])
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


@pytest.mark.thorough
def test_the_search_ends_on_traced_plants_that_are_out_of_range():
    rng = np.random.default_rng(0)
    plant = hpp.Plant(50, 50, hpp.Battery(20, 30), import_mw=50, ramp_mw_per_hour=30)
    is_spoilt = np.arange(300) % 10 > 0

    def spoil(value):
        wrong = rng.choice([np.nan, np.inf, -1, -50], 300)
        return np.where(is_spoilt & (rng.random(300) < 0.1), wrong, value)

    plants = jax.tree.map(spoil, plant)
    is_sound = np.all([(v >= 0) & (v < np.inf) for v in jax.tree.leaves(plants)], axis=0)
    price = rng.normal(-10, 40, (300, 12))
    status = jax.jit(lambda plants: hpp.solve_dispatch(plants, price, 10).status)(plants)
    expected = np.where(is_sound, hpp.Status.OPTIMAL, hpp.Status.INVALID_INPUT)
    np.testing.assert_array_equal(status, expected)


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
def test_the_call_from_an_accelerator_gives_the_same(monkeypatch, x64):
    price = np.ones((3, 7, 2))
    price[0, 5] = price[2, 1] = -100.3

    def solved():
        jax.clear_caches()
        return jax.vmap(lambda price: hpp.solve_dispatch(FULL, price, 0).objective)(price)

    with jax.enable_x64(x64):
        on_a_cpu = solved()
        monkeypatch.setattr("jax.lax.platform_dependent", lambda *v, cpu, default: default(*v))
        np.testing.assert_array_equal(solved(), on_a_cpu)
    jax.clear_caches()
