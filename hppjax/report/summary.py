"""The statistics by which strategies are compared."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from hppjax.engine.result import Result
from hppjax.strategies import Prescient
from hppjax.study import Comparison


class Summary(NamedTuple):
    """Of one strategy's profit over the whole period."""

    mean: float
    percentile_5: float
    percentile_95: float
    gain: float  # the mean, over the base case's
    gain_interval: tuple[float, float] | None  # 95% confidence; None for one scenario


def summarise(result: Result, base_case: Result) -> Summary:
    profit = np.asarray(result.profit, float)
    # Paired: both met the same scenarios, so a year's luck cancels.
    gains = profit - np.asarray(base_case.profit, float)
    chance = result.details.get("probability")
    gain, count = mean_of(gains, result), len(gains)
    weights = np.full(count, 1 / count) if chance is None else np.asarray(chance, float)
    interval = None
    if count > 1:
        variance = np.sum((weights * (gains - gain)) ** 2) * count / (count - 1)
        margin = float(stdtrit(count - 1, 0.975) * np.sqrt(variance))
        interval = (gain - margin, gain + margin)
    if chance is None:
        low, high = np.percentile(profit, [5, 95])
    else:
        low, high = np.percentile(profit, [5, 95], method="inverted_cdf", weights=weights)
    return Summary(mean_of(profit, result), float(low), float(high), gain, interval)


def mean_of(values: ArrayLike, result: Result) -> float:
    """Over the result's scenarios, by their probabilities if they have any."""
    chance = result.details.get("probability")
    weights = None if chance is None else np.asarray(chance, float)
    return float(np.average(np.asarray(values, float), weights=weights))


def mean_details(comparison: Comparison) -> dict[str, dict[str, float]]:
    """By strategy, for those that have figures of their own."""
    bounds = [name for name, s in comparison.study.strategies.items() if isinstance(s, Prescient)]
    means = {}
    for name, result in comparison.results.items():
        figures = {key: v for key, v in result.details.items() if key != "probability"}
        if figures or result.in_sample:
            figures["unit_profit"] = result.unit_profit
            means[name] = {key: mean_of(values, result) for key, values in figures.items()}
            for bound in bounds[:1]:
                if most := mean_of(comparison.results[bound].profit, result):
                    means[name]["percent_of_prescient"] = (
                        100 * mean_of(result.profit, result) / most
                    )
    return means
