"""The kernels of `integrated` and `stochastic` give the plans that an accelerator makes in JAX."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.scenarios import Logistic, QuantileTable, Uniform
from hppjax.strategies import Integrated, Reserve, Stochastic, descent, plan_reserves, reserve_plan
from tests.histories import NORDIC, random_history, real_plant, zhu_plant
from tests.test_schedules import day_history, run

RNG = np.random.default_rng(0)
SHAPE = (6, 11)  # days, and steps that fill no pack
PRICE = RNG.uniform(-10, 90, SHAPE)
PRICES = PRICE, PRICE + RNG.uniform(0, 30, SHAPE), PRICE - RNG.uniform(0, 30, SHAPE)
# With point masses at both ends.
QUANTILES = np.clip(np.sort(RNG.uniform(-0.2, 1.2, (*SHAPE, 5))), 0, 1)
TABLE = QuantileTable(QUANTILES, (0, 0.1, 0.45, 0.8, 1))
WITH_FEES = dataclasses.replace(
    NORDIC,
    import_fee=6,
    contracts=[
        hpp.Contract("premium", price=9),
        hpp.Contract("baseload", price=70, power_mw=300, shortfall_penalty=20),
    ],
)


def in_both(monkeypatch, function, program):
    """In numba, then in JAX. Each must be traced anew."""
    found = []
    for is_on_cpu, other in ((True, "_descend"), (False, "_descend_in_numba")):
        with monkeypatch.context() as patch:
            patch.setattr(descent, "on_cpu", lambda is_on_cpu=is_on_cpu: is_on_cpu)
            patch.delattr(descent, other)
            program.clear_cache()
            found.append(jax.device_get(function()))
    program.clear_cache()
    return found


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("wind", "options"),
    [
        (TABLE, {"starts": 2, "step_hours": RNG.choice([0.5, 1], SHAPE[1])}),
        thorough(Logistic(QUANTILES[..., 2], 0.1), {"method": "conventional"}),
        thorough(Uniform(QUANTILES[..., 0], QUANTILES[..., 1]), {"battery_connection_mw": 12}),
        thorough(QuantileTable(QUANTILES), {"exact": False}),
    ],
)
@pytest.mark.thorough
def test_every_iteration_of_the_descent(monkeypatch, wind, options):
    battery = hpp.Battery(20, 50, soc_min=0.2, leakage_per_hour=0.01, wear_cost=2, charge_mw=15)
    plant = hpp.Plant(np.array([120, 120, 120, 90, 200, 0]), 100, battery)
    ours, theirs = in_both(
        monkeypatch, lambda: plan_reserves(plant, wind, *PRICES, **options), reserve_plan._plan
    )
    assert np.any(np.diff(ours.profit_by_iteration)[:, 2:] > 0)
    for found, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("cls", [Reserve, Integrated])
def test_the_descent_for_a_real_plant_with_contracts_on_a_long_day(monkeypatch, cls):
    strategy = cls(training=random_history("2024-09-01", days=12, seed=7), price_foresight=True)
    arguments = real_plant(), WITH_FEES, strategy, random_history("2024-10-26", days=2)
    ours, theirs = in_both(monkeypatch, lambda: hpp.backtest(*arguments, trace=[0]), EveryProgram)
    np.testing.assert_allclose(ours.trace.bid_mw, theirs.trace.bid_mw, atol=1e-8)
    np.testing.assert_allclose(*(r.details["expected_profit"] for r in (ours, theirs)), rtol=1e-10)


class EveryProgram:
    clear_cache = staticmethod(jax.clear_caches)


@pytest.mark.thorough
def test_two_packs_of_winds_with_contracts_on_a_long_day():
    history = day_history(2, first_day="2024-10-27")
    history = dataclasses.replace(history, spot_price=history.spot_price - 40)
    strategy = Stochastic(scenario_count=6, price_foresight=True, probabilities="random")
    ours, theirs = (run(strategy, history, WITH_FEES, solver=name) for name in ("auto", "jaxopt"))
    assert ours.branching_days.any()
    np.testing.assert_array_equal(ours.status, theirs.status)
    for name in ("expected_battery_profit", "value_of_stochastic_solution"):
        np.testing.assert_allclose(ours.details[name], theirs.details[name], rtol=1e-6, atol=0.05)
    np.testing.assert_allclose(ours.profit, theirs.profit, rtol=1e-5)


@pytest.mark.thorough
def test_a_traced_plant_that_is_wrong_fails_alone():
    history = random_history("2024-10-26", days=1)

    def status(energy_mwh, strategy):
        return hpp.backtest(zhu_plant(20, energy_mwh), NORDIC, strategy, history).status[0]

    for strategy in (Stochastic(), Integrated(training=random_history(days=12))):
        found = jax.vmap(status, (0, None))(np.array([60, np.nan, -1, np.inf]), strategy)
        assert found.tolist() == [hpp.Status.OPTIMAL, *[hpp.Status.INVALID_INPUT] * 3]
