"""`backtest` under jit, vmap and grad."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.strategies import BalanceOnly, DayAhead
from tests.histories import NORDIC, random_history, zhu_plant

HISTORY = random_history(days=8)
BOOTSTRAP = hpp.scenarios.Bootstrap(HISTORY, 4, block_days=2)


@pytest.mark.thorough
def test_a_derivative_follows_the_reported_plan_where_prices_tie():
    history = dataclasses.replace(HISTORY, spot_price_forecast=np.round(HISTORY.spot_price, -1))

    def profit(plant):
        return hpp.backtest(plant, NORDIC, DayAhead(), history).profit[0]

    gradient = jax.jit(jax.grad(profit))
    difference = (profit(zhu_plant(20, 60 + 1e-5)) - profit(zhu_plant(20, 60 - 1e-5))) / 2e-5
    assert gradient(zhu_plant()).battery.energy_mwh == pytest.approx(float(difference), rel=1e-5)
    for plant in (zhu_plant(0, 60), zhu_plant(20, 0), zhu_plant(0, 0), zhu_plant(wind_mw=0)):
        assert np.isfinite(jax.tree.leaves(gradient(plant))).all()


def test_jit_and_vmap_give_the_batched_result():
    def run(power_mw, gate_hour=12.0):
        market = dataclasses.replace(NORDIC, gate_closure_hour=gate_hour)
        return hpp.backtest(zhu_plant(power_mw), market, DayAhead(), BOOTSTRAP, chunk_size=3)

    powers = jnp.array([5.0, 20.0])
    mapped = jax.jit(jax.vmap(run))(powers, jnp.array([12.0, 12.0]))
    np.testing.assert_allclose(mapped.profit, run(powers).profit, rtol=1e-12)
    assert np.all(mapped.status == hpp.Status.OPTIMAL)


def test_jit_with_only_constant_inputs():
    def profit():
        scenarios = hpp.scenarios.Synthetic(2, end="2025-01-03")
        return hpp.backtest(zhu_plant(), NORDIC, BalanceOnly(), scenarios).profit

    np.testing.assert_allclose(jax.jit(profit)(), profit(), rtol=1e-12)


@pytest.mark.thorough
def test_the_gradient_in_a_historys_prices_is_the_energy_sold():
    def run(history):
        return hpp.backtest(zhu_plant(), NORDIC, BalanceOnly(), history, trace=[0])

    gradient = jax.grad(lambda history: run(history).profit[0])(HISTORY)
    np.testing.assert_allclose(gradient.spot_price, run(HISTORY).trace.bid_mw[0], atol=1e-9)


def test_a_bad_traced_input_gives_a_status_and_spoils_only_its_own_result():
    @jax.jit
    def run(power_mw, solar_mw, history):
        return hpp.backtest(zhu_plant(power_mw, solar_mw=solar_mw), NORDIC, BalanceOnly(), history)

    history = dataclasses.replace(HISTORY, solar=None, solar_forecast=None)
    powers, solar = jnp.array([20, -1, jnp.nan, 20]), jnp.array([0.0, 0, 0, 5])
    result = run(powers, solar, history)
    assert result.status[:, 0].tolist() == [hpp.Status.OPTIMAL] + [hpp.Status.INVALID_INPUT] * 3
    assert np.isnan(result.profit[:, 0]).tolist() == [False, True, True, True]
    in_mw = jax.tree.map(lambda series: series * 120, history)
    assert np.all(run(powers, solar, in_mw).status == hpp.Status.INVALID_INPUT)
