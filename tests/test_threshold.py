"""Dar, Kar and Chow: the threshold, the policy and its bound."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.scenarios import Markov
from hppjax.strategies import Prescient, Threshold
from tests.histories import random_history

MARKET = hpp.Market.preset("real-time", timezone="Europe/Copenhagen")
HISTORY = random_history("2024-10-14", days=20)
HISTORY = dataclasses.replace(HISTORY, wind=0.7 * HISTORY.wind)
STORES_MWH = np.array([0, 2, 10, 500])
EFFICIENCIES = np.array([[1], [0.8]])


def dar_plant(energy_mwh=STORES_MWH, curtailment=False):
    battery = hpp.Battery(
        1, energy_mwh, soc_initial=0, charge_efficiency=1, discharge_efficiency=EFFICIENCIES
    )
    return hpp.Plant(1, 1, battery, curtailment=curtailment)


def run(strategy, history=HISTORY, **plant):
    result = hpp.backtest(dar_plant(**plant), MARKET, strategy, history, trace=[0])
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, :, 0], result)


def test_the_threshold_and_its_chance_are_the_papers_formulas():
    prices = np.array([10.0, 20, 40, 80])
    history = dataclasses.replace(
        HISTORY, spot_price=np.resize(np.repeat(prices, [8, 6, 4, 2]), 481)
    )
    details = run(Threshold(), history).details
    chances, mean = np.mean(history.spot_price[:, None] == prices, axis=0), history.wind.mean()
    for row, efficiency in enumerate(EFFICIENCIES[:, 0]):
        share = efficiency * mean / (1 + efficiency * mean - mean)  # (15)
        level = max(k for k in range(4) if chances[k:].sum() >= share)  # (16)
        chance = (share - chances[level + 1 :].sum()) / chances[level]  # (19)
        np.testing.assert_allclose(details["threshold_price"][row], prices[level])
        np.testing.assert_allclose(details["selling_probability"][row], chance)


def test_the_policy_equals_a_plain_loop():
    result = run(Threshold(price_levels=20))
    edges = np.sort(HISTORY.spot_price)[np.arange(20) * 481 // 20]
    levels = np.digitize(HISTORY.spot_price, edges)
    for row, column in np.ndindex(2, 4):
        threshold = np.digitize(result.details["threshold_price"][row, column], edges)
        efficiency, store, stored = EFFICIENCIES[row, 0], STORES_MWH[column], 0.0
        for level, wind, found in zip(
            levels, HISTORY.wind, result.trace.export_mw[row, column], strict=True
        ):
            selling, storing = min(1, wind + stored * efficiency), max(wind - (store - stored), 0)
            allowed = [selling] * (level >= threshold).item() + [storing] * (
                level <= threshold
            ).item()
            assert min(abs(found - sold) for sold in allowed) < 1e-9
            stored += (wind - found) / (efficiency if found > wind else 1)
    np.testing.assert_allclose(result.profit, result.trace.export_mw @ HISTORY.spot_price)


@pytest.mark.parametrize("curtailment", [False, True])
def test_it_never_beats_its_bound_and_equals_it_without_storage(curtailment):
    assert HISTORY.spot_price.min() < 0
    policy, bound = (run(s, curtailment=curtailment).profit for s in (Threshold(), Prescient()))
    np.testing.assert_allclose(policy[:, 0], bound[:, 0], rtol=1e-12)
    assert np.all(policy[:, 1:] < bound[:, 1:])
    assert np.all(policy[:, 1:] > 0.75 * bound[:, 1:])


def test_with_unlimited_storage_it_sells_in_the_long_run_what_it_generates_less_losses():
    """From a store half full, so that neither running dry nor piling up could go unnoticed."""
    calendar = dataclasses.replace(
        random_history("2024-01-01", days=365), solar=None, solar_forecast=None
    )
    scenarios = Markov(calendar, 64, training=HISTORY, price_levels=5)
    strategy = Threshold(training=HISTORY, price_levels=5)
    plant = dar_plant(np.array([8760.0]))
    plant = dataclasses.replace(plant, battery=dataclasses.replace(plant.battery, soc_initial=0.5))
    result = jax.tree.map(
        lambda leaf: leaf.mean(-1), hpp.backtest(plant, MARKET, strategy, scenarios)
    )
    losses_mwh = result.discharged_mwh * (1 / EFFICIENCIES - 1)
    assert losses_mwh[1, 0] > 0.1 * result.generated_mwh[1, 0]
    np.testing.assert_allclose(result.delivered_mwh, result.generated_mwh - losses_mwh, rtol=0.01)


def test_with_earlier_statistics_nothing_later_changes_a_step():
    strategy, later = (
        Threshold(training=random_history("2023-10-14", 20, seed=2)),
        np.arange(481) >= 200,
    )
    changed = dataclasses.replace(
        HISTORY, spot_price=HISTORY.spot_price + 50 * later, wind=np.where(later, 1, HISTORY.wind)
    )
    before, after = (run(strategy, history) for history in (HISTORY, changed))
    assert not before.in_sample
    assert run(Threshold()).in_sample
    np.testing.assert_array_equal(*(r.trace.export_mw[..., ~later] for r in (before, after)))
    other_lots = run(dataclasses.replace(strategy, seed=1))
    assert not np.array_equal(other_lots.trace.export_mw, before.trace.export_mw)
