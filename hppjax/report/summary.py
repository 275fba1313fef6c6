"""The statistics by which strategies are compared."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hppjax.engine.result import Result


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
    gain, count = float(gains.mean()), len(gains)
    interval = None
    if count > 1:
        margin = float(stdtrit(count - 1, 0.975) * gains.std(ddof=1) / np.sqrt(count))
        interval = (gain - margin, gain + margin)
    low, high = np.percentile(profit, [5, 95])
    return Summary(float(profit.mean()), float(low), float(high), gain, interval)
