"""On a CPU, numba takes the chains. It must give what JAX gives."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.optimise import dispatch as solve
from tests.histories import das_plant, random_history, zhu_plant
from tests.problems import (
    as_on_an_accelerator,
    assert_feasible,
    of_two_kinds,
    random_problem,
    solved_in_batches,
)
from tests.reference.highs import highs_optimum


def in_both(monkeypatch, run):
    with monkeypatch.context() as patch:
        patch.setattr(solve, "_FEWEST_NUMBA_CELLS", 0)
        in_numba = run()
    with as_on_an_accelerator():
        return in_numba, run()


@pytest.mark.parametrize(
    ("steps", "x64"),
    [(24, True), (150, True), pytest.param(24, False, marks=pytest.mark.thorough)],
)
def test_the_schedules_are_those_of_jax(monkeypatch, steps, x64):
    problems = [
        of_two_kinds(random_problem(seed, negative_share=1 / steps, step_counts=[steps]))
        for seed in range(400)
    ]
    with jax.enable_x64(x64):
        in_numba, in_jax = in_both(monkeypatch, lambda: solved_in_batches(problems, exact=False))
    assert 10 < sum(schedule.gap > 0 for schedule in in_jax) < 200
    for seed, (found, expected) in enumerate(zip(in_numba, in_jax, strict=True)):
        assert found.objective.dtype == expected.objective.dtype
        if x64:
            assert_feasible(found, problems[seed], 1e-9)
            assert found.reserve_mw == expected.reserve_mw == {}
            for name in vars(expected).keys() - {"reserve_mw"}:
                values = getattr(expected, name)
                np.testing.assert_allclose(getattr(found, name), values, 1e-11, 1e-8, err_msg=name)
        else:
            assert found.objective == pytest.approx(expected.objective, rel=1e-4, abs=0.1), seed


def test_a_long_horizon_equals_the_lp_whatever_the_leakage_and_duration():
    rng = np.random.default_rng(0)
    price, generation_mw = rng.uniform(0, 100, 1500), rng.uniform(0, 120, 1500)
    designs = np.array([(60, 0), (1e6, 0), (300, 0.01), (300, 0.3), (60, 0.9)])

    def plant(energy_mwh, leakage):
        return hpp.Plant(120, 100, hpp.Battery(20, energy_mwh, leakage_per_hour=leakage))

    found = hpp.solve_dispatch(plant(*designs.T), price, generation_mw, end_value=40).objective
    for design, objective in zip(designs, found, strict=True):
        optimum, _ = highs_optimum(plant(*design), price, generation_mw, binary=False, end_value=40)
        assert objective == pytest.approx(optimum, rel=1e-9)


def test_batch_axes_broadcast_and_burning_is_left_to_branch_and_bound(monkeypatch):
    rng = np.random.default_rng(1)
    plant = das_plant(battery=hpp.Battery(34, np.array([40.0, 245.0])[:, None, None]))
    price, generation_mw = rng.normal(30, 25, (5, 1, 24)), rng.uniform(0, 51, (3, 24))
    price = jax.numpy.asarray(price)
    found, expected = in_both(monkeypatch, lambda: hpp.solve_dispatch(plant, price, generation_mw))
    assert found.stored_mwh.shape == (2, 5, 3, 24)
    assert hpp.solve_dispatch(plant, price, generation_mw, exact=False).gap.any()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def test_a_constant_price_moves_nothing_at_all():
    plant = zhu_plant(battery=hpp.Battery(20, 60, charge_efficiency=1, discharge_efficiency=1))
    for steps in (24, 300):
        schedule = hpp.solve_dispatch(plant, np.full(steps, 37.3), 50, end_soc=0.5)
        assert not schedule.charge_mw.any()
        assert not schedule.discharge_mw.any()


@pytest.mark.thorough
def test_a_backtest_of_five_minute_bids_calls_numba_and_equals_one_that_does_not(monkeypatch):
    scenarios = hpp.scenarios.Bootstrap(random_history(step_minutes=5), 2, block_days=1)
    market = hpp.Market.preset("nordic-15min", bid_minutes=5, settlement_minutes=5)

    def profit(energy_mwh, exact):
        battery = dataclasses.replace(zhu_plant().battery, energy_mwh=energy_mwh)
        strategy = hpp.strategies.DayAhead()
        plant = zhu_plant(battery=battery)
        return hpp.backtest(plant, market, strategy, scenarios, exact=exact).profit

    sizes = np.array([47.0, 60.0])
    program = jax.jit(jax.vmap(lambda size: jax.jvp(lambda v: profit(v, True), (size,), (1.0,))))
    with monkeypatch.context() as patch:
        patch.delattr("hppjax.optimise.chain.solver._on_device")
        found, slope = program(sizes)
    np.testing.assert_allclose(found, profit(sizes, False), rtol=1e-12)
    difference = (profit(sizes + 1e-6, False) - profit(sizes - 1e-6, False)) / 2e-6
    np.testing.assert_allclose(slope[0], difference[0], rtol=1e-4)
