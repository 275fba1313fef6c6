import jax
import numpy as np
import pytest
from scipy import stats

import hppjax as hpp
from hppjax.scenarios import Logistic, QuantileTable, Uniform, WindUncertainty

LEVELS = (np.arange(20_000) + 0.5) / 20_000
SHARES = np.array([-0.2, 0, 0.05, 0.3, 0.41, 0.7, 0.99, 1, 1.3])
# Each with its quantiles by SciPy or NumPy.
CASES = {
    "uniform": (Uniform(0.1, 0.7), stats.uniform(0.1, 0.6).ppf(LEVELS)),
    "certain": (Uniform(0.3, 0.3), np.full_like(LEVELS, 0.3)),
    "logistic": (Logistic(0.6, 0.3), np.clip(stats.logistic(0.6, 0.3).ppf(LEVELS), 0, 1)),
    "table": (
        QuantileTable([0, 0, 0.3, 0.3, 0.9]),
        np.interp(LEVELS, np.linspace(0, 1, 5), [0, 0, 0.3, 0.3, 0.9]),
    ),
    "uneven table": (
        QuantileTable([0, 0.2, 0.5, 1], [0, 0.1, 0.9, 1]),
        np.interp(LEVELS, [0, 0.1, 0.9, 1], [0, 0.2, 0.5, 1]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_distribution_agrees_with_sums_over_its_quantiles(case):
    distribution, outcomes = CASES[case]
    beyond = outcomes - SHARES[:, None]
    np.testing.assert_allclose(distribution.quantile(LEVELS), outcomes, atol=1e-12)
    np.testing.assert_allclose(distribution.cdf(SHARES), (beyond <= 1e-15).mean(1), atol=1e-4)
    excess, shortfall = (
        distribution.expected_excess(SHARES),
        distribution.expected_shortfall(SHARES),
    )
    np.testing.assert_allclose(excess, np.maximum(beyond, 0).mean(1), atol=1e-8)
    np.testing.assert_allclose(shortfall, np.maximum(-beyond, 0).mean(1), atol=1e-8)
    assert distribution.mean == pytest.approx(outcomes.mean())
    assert np.isfinite(
        jax.tree.leaves(jax.grad(lambda d: d.quantile(1.0) + d.mean)(distribution))[0]
    ).all()


@pytest.mark.parametrize("family", ["quantiles", "logistic", "uniform"])
def test_a_fit_recovers_errors_that_depend_on_the_forecast(family):
    rng = np.random.default_rng(0)
    forecast = rng.random(40_000)
    noise = rng.uniform(-2, 2, 40_000) if family == "uniform" else rng.logistic(size=40_000)
    outcome = np.clip(0.1 + 0.8 * forecast + (0.02 + 0.04 * forecast) * noise, 0, 1)
    at, levels = np.array([[0.25], [0.5], [0.7]]), np.array([[0.1, 0.5, 0.9]])
    truth = 0.1 + 0.8 * at + (0.02 + 0.04 * at) * np.quantile(noise, levels)
    fitted = WindUncertainty.fit(forecast, outcome, family).given(at).quantile(levels)
    np.testing.assert_allclose(fitted, truth, atol=0.008)


@pytest.mark.parametrize("family", ["quantiles", "logistic", "uniform"])
def test_a_perfect_forecast_leaves_no_doubt(family):
    forecast = np.linspace(0, 1, 40_000)
    predicted = WindUncertainty.fit(forecast, forecast, family).given(np.array([0, 0.35, 1]))
    for level in (0.05, 0.95):
        np.testing.assert_allclose(predicted.quantile(level), [0, 0.35, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Uniform(0, 90), "high is 90, but must be a share"),
        (lambda: Uniform(0.5, 0.2), "low may not exceed high"),
        (lambda: Uniform(0, 1).quantile([0.5, 90]), r"level\[1\] is 90"),
        (lambda: WindUncertainty(Uniform([0, 0], [1, 1])).given([40]), "forecast.0. is 40"),
        (lambda: Logistic(0.5, 0), "scale is 0"),
        (lambda: QuantileTable([0.5, 0.2]), "may not exceed the next quantile"),
        (lambda: QuantileTable([0.2, 0.5], [0.1, 0.9]), "rise from 0 to 1. Add the least"),
        (lambda: WindUncertainty(Uniform(0, 1)), "one row for each of two or more forecasts"),
        (lambda: WindUncertainty.fit([0.1] * 30, [0.1] * 24), r"\(30,\) and outcome \(24,\)"),
        (lambda: WindUncertainty.fit([0.1] * 30, [0.1] * 30, "beta"), "Choose from: quantiles"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(hpp.InputError, match=message):
        make()
