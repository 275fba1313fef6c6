"""Marginals, autocorrelation and reproducibility of the copula, multipliers and Markov chains."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import hppjax as hpp
from hppjax.scenarios import (
    Copula,
    Markov,
    MarkovChain,
    Multipliers,
    Synthetic,
    Uniform,
    WindUncertainty,
    sample,
)
from hppjax.strategies import NoBattery
from tests.histories import NORDIC, random_history

HISTORY = random_history()  # its third day has 25 hours
COUNT = 2000
# Uniform from half the forecast to half way between it and 1.
AROUND = WindUncertainty(Uniform([0, 0.5], [0.5, 1]))


def drawn(scenarios, **options):
    """The wind and the price of every scenario, `(count, steps)`."""
    every = range(scenarios.count)
    result = hpp.backtest(hpp.Plant(1, 1), NORDIC, NoBattery(), scenarios, trace=every, **options)
    return np.asarray(result.trace.generation_mw), np.asarray(result.trace.spot_price)


def lagged_correlations(series, lag):
    """For each step, over the scenarios."""
    scores = stats.zscore(series, axis=0)
    return np.mean(scores[:, lag:] * scores[:, :-lag], axis=0)


@pytest.mark.parametrize("rho", [-1, -0.8, 0, 0.6, 1])
def test_the_copula_has_its_marginals_and_its_correlation_in_every_step(rho):
    wind, price = drawn(Copula(HISTORY, COUNT, rho=rho, distribution=AROUND))
    level = (wind - HISTORY.wind_forecast / 2) / 0.5
    assert stats.kstest(level, "uniform", axis=0).statistic.max() < 2.2 / COUNT**0.5
    score = stats.norm.ppf(np.clip(level, 1e-7, 1 - 1e-7))
    for lag in (1, 3):
        np.testing.assert_allclose(lagged_correlations(score, lag), rho**lag, atol=0.09)
        assert lagged_correlations(score, lag).mean() == pytest.approx(rho**lag, abs=0.015)
    np.testing.assert_array_equal(price[7], HISTORY.spot_price)


def test_the_copula_fits_rho_and_the_errors_of_its_own_scenario():
    year = sample(Synthetic(), NORDIC)
    first = sample(Copula(year, rho=0.7, distribution=AROUND), NORDIC)
    second = sample(Copula(first), NORDIC, 3)
    assert "overlaps the backtest by 365 days" in second.notices[-1]
    errors = [history.wind - (year.wind_forecast + 0.5) / 2 for history in (first, second)]
    assert errors[1].std() == pytest.approx(errors[0].std(), rel=0.04)
    correlations = [np.corrcoef(error[1:], error[:-1])[0, 1] for error in errors]
    assert correlations[1] == pytest.approx(correlations[0], abs=0.04)


def test_multipliers_are_uniform_independent_and_within_capacity():
    wind, _ = drawn(Multipliers(HISTORY, COUNT, low=0.7, high=1.2))
    assert wind.max() == 1
    is_free = (HISTORY.wind_forecast > 0) & (HISTORY.wind_forecast < 1 / 1.2)
    factor = wind[:, is_free] / HISTORY.wind_forecast[is_free]
    assert stats.kstest(factor, stats.uniform(0.7, 0.5).cdf, axis=0).statistic.max() < 0.05
    assert np.abs(lagged_correlations(factor, 1)).max() < 0.09


@pytest.mark.parametrize("probabilities", [(0.32, 0.4, 0.28), "random"])
def test_multipliers_pass_their_probabilities_on(probabilities):
    scenarios = Multipliers(HISTORY, 3, probabilities=probabilities)
    chances = hpp.backtest(hpp.Plant(1, 1), NORDIC, NoBattery(), scenarios).details["probability"]
    assert chances.sum() == pytest.approx(1)
    assert len(set(chances.tolist())) == 3
    if probabilities != "random":
        np.testing.assert_allclose(chances, probabilities)


def test_markov_scenarios_follow_their_chains():
    wind, price = drawn(Markov(HISTORY, COUNT, wind_levels=5, price_levels=8))
    for values, series, count in ((wind, HISTORY.wind, 5), (price, HISTORY.spot_price, 8)):
        chain = jax.device_get(MarkovChain.fit(series, count))
        level = np.abs(values[..., None] - chain.levels).argmin(-1)
        for step in (0, 48, -1):
            shares = np.bincount(level[:, step]) / COUNT
            np.testing.assert_allclose(shares, chain.stationary, atol=0.03)
        moves = np.zeros((count, count))
        np.add.at(moves, (level[:, :-1], level[:, 1:]), 1)
        np.testing.assert_allclose(moves / moves.sum(1)[:, None], chain.transitions, atol=0.01)
        assert np.all(moves[chain.transitions == 0] == 0)
        assert values.mean() == pytest.approx(series.mean(), rel=0.01)
    assert abs(np.corrcoef(wind.ravel(), price.ravel())[0, 1]) < 0.02


def test_the_long_run_of_a_fitted_chain_is_dars_formula_and_the_datas_own_shares():
    chain = jax.device_get(MarkovChain.fit(HISTORY.spot_price, 8))
    by_formula = np.ones(8) @ np.linalg.inv(np.eye(8) - chain.transitions + 1)
    np.testing.assert_allclose(chain.stationary, by_formula)
    # Repeated values leave levels empty, and the last value is seen nowhere else.
    chain = MarkovChain.fit([0, 0, 0, 0, 0, 1, 0, 9], 8)
    np.testing.assert_allclose(chain.stationary, [0, 0, 0, 0, 0, 0.75, 0.125, 0.125], atol=1e-12)


def test_the_long_run_of_a_reducible_and_periodic_chain():
    moves = np.array([[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    chain = MarkovChain(np.arange(4.0), np.arange(4.0), moves, np.array([1.0, 0, 0, 0]))
    np.testing.assert_allclose(chain.stationary, [0, 0.2, 0.4, 0.4], atol=1e-12)


MODELS = [
    Copula(HISTORY, COUNT, rho=0.5, distribution=AROUND),
    Multipliers(HISTORY, COUNT),
    Markov(HISTORY, COUNT, wind_levels=5, price_levels=8),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_scenario_depends_on_the_seed_and_its_number_alone(model):
    wind = drawn(model)[0]
    np.testing.assert_array_equal(wind, drawn(model)[0])
    alone = sample(dataclasses.replace(model, count=1501), NORDIC, 1500).wind
    np.testing.assert_allclose(alone, wind[1500], atol=1e-6)
    assert not np.allclose(wind[1500], wind[1499])
    assert not np.allclose(wind[1500], drawn(dataclasses.replace(model, seed=1))[0][1500])


def test_a_training_window_is_all_that_is_fitted_on():
    history = dataclasses.replace(HISTORY, spot_price=np.arange(len(HISTORY)))
    model = Markov(history, COUNT, wind_levels=5, price_levels=8, training_end="2024-10-26")
    assert 40 < drawn(model)[1].max() < 48
    assert (
        "2024-10-25 to 2024-10-26, which overlaps the backtest by 2 days"
        in sample(model, NORDIC).notices[0]
    )
    with pytest.raises(hpp.InputError, match="training_start is 2020-01-01, but the whole days"):
        sample(Markov(history, training_start="2020-01-01"), NORDIC)
    with pytest.raises(hpp.InputError, match="steps of 15 minutes and history of 60"):
        sample(Markov(history, training=random_history(step_minutes=15)), NORDIC)
