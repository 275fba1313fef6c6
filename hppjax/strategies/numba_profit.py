"""The twin of `expected_profit` in numba, for one step.

A step's distribution is a row of `Winds`. Sums over the pieces of a quantile table are kept there,
so each look needs only the piece that it falls in.
"""

from typing import NamedTuple

import numpy as np

from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array
from hppjax.runtime.simd import if_less, pack, packs, sum_of
from hppjax.strategies.descent_tables import Step

# Of a piece: its ends, the chance below it, its own, and the mean of what lies above it, times
# the chance of that. One more piece, of no chance, lies above all.
_LOW, _HIGH, _BELOW, _CHANCE, _TAIL = range(5)
_LOCATION, _SCALE = _LOW, _HIGH  # of a logistic distribution


class Winds(NamedTuple):
    is_logistic: bool
    grain: float  # of `coarse`
    highs: np.ndarray  # (steps, whole packs)
    pieces: np.ndarray  # (steps, pieces + 1, 5)


@kernel_part
def new_winds(arena: Arena, is_logistic: bool, grain: float, steps: int, quantiles: int) -> Winds:
    highs = new_array(arena, (steps, -((1 - quantiles) // WIDTH) * WIDTH), np.float64)
    return Winds(is_logistic, grain, highs, new_array(arena, (steps, quantiles, 5), np.float64))


@kernel_part
def load_wind(winds: Winds, t: int, values: np.ndarray, levels: np.ndarray) -> None:
    pieces, last, tail = winds.pieces[t], len(values) - 1, 0.0
    for p in range(last, -1, -1):
        low, high = np.float64(values[p]), np.float64(values[p + 1]) if p < last else np.inf
        chance = np.float64(levels[min(p + 1, last)]) - levels[p]
        pieces[p, _LOW], pieces[p, _HIGH], pieces[p, _TAIL] = low, high, tail
        pieces[p, _BELOW], pieces[p, _CHANCE] = levels[p], chance
        tail += chance * (low + high) / 2 if p < last else 0.0
    for p in range(winds.highs.shape[1]):
        winds.highs[t, p] = pieces[min(p, last), _HIGH]


@kernel_part
def coarse(value: float, grain: float) -> float:
    return np.rint(value / grain) * grain if grain else 0.0


@kernel_part
def _piece(winds: Winds, t: int, share: float) -> np.uint64:
    """The first that reaches above `share`."""
    count, wide = pack(0.0), winds.highs.shape[1] // WIDTH
    for p in range(t * wide, (t + 1) * wide):
        count += if_less(share, packs(winds.highs)[p], 0.0, 1.0)
    return min(np.uint64(sum_of(count)), np.uint64(winds.pieces.shape[1] - 1))  # even for NaN


@kernel_part
def _cdf(winds: Winds, t: int, step: Step, mw: float) -> float:
    if not step.wind_mw > 0:
        return 1.0 if mw >= step.certain_mw else 0.0
    share, pieces = coarse((mw - step.certain_mw) / step.wind_mw, winds.grain), winds.pieces[t]
    if winds.is_logistic:
        inside = 1 / (1 + np.exp((pieces[0, _LOCATION] - share) / pieces[0, _SCALE]))
        return 0.0 if share < 0 else 1.0 if share >= 1 else inside
    own = pieces[_piece(winds, t, share)]
    return own[_BELOW] + own[_CHANCE] * (max(share - own[_LOW], 0.0) / _length(own))


@kernel_part
def _length(piece: np.ndarray) -> float:
    return piece[_HIGH] - piece[_LOW] if piece[_HIGH] > piece[_LOW] else 1.0


@kernel_part
def excess_mw(winds: Winds, t: int, step: Step, mw: float) -> float:
    if not step.wind_mw > 0:
        return max(step.certain_mw - mw, 0.0)
    share, pieces = (mw - step.certain_mw) / step.wind_mw, winds.pieces[t]
    if winds.is_logistic:
        return step.wind_mw * _logistic_excess(pieces[0, _LOCATION], pieces[0, _SCALE], share)
    own = pieces[_piece(winds, t, share)]
    if own[_HIGH] == np.inf:
        return 0.0
    left = own[_HIGH] - max(share, own[_LOW])
    inside = left * left / (2 * _length(own)) + max(own[_LOW] - share, 0.0)
    above = own[_TAIL] - (1 - own[_BELOW] - own[_CHANCE]) * share
    return step.wind_mw * (own[_CHANCE] * inside + above)


@kernel_part(inline=False)
def _logistic_excess(location: float, scale: float, share: float) -> float:
    uncut = _softplus((location - min(max(share, 0.0), 1.0)) / scale)
    return scale * (uncut - _softplus((location - 1) / scale)) + max(-share, 0.0)


@kernel_part
def _softplus(value: float) -> float:
    return max(value, 0.0) + np.log1p(np.exp(-abs(value)))


@kernel_part
def mean_mw(winds: Winds, t: int, step: Step) -> float:
    least_mw = min(step.certain_mw, 0.0)
    return excess_mw(winds, t, step, least_mw) + least_mw


@kernel_part
def profit_of(winds: Winds, t: int, step: Step, mean: float, bid: float, battery: float) -> float:
    """`Prospect.profit_by_step`, for a net discharge in reserve. All power is in MW."""
    charge, discharge = max(-battery, 0.0), max(battery, 0.0)
    above_low = excess_mw(winds, t, step, bid - discharge)
    above_high = excess_mw(winds, t, step, bid + charge)
    curtailed = excess_mw(winds, t, step, step.export_mw + step.is_joint * charge)
    # One of the reserves is zero, so its corner is the bid.
    likely = above_low - above_high if battery < 0 else discharge - (above_low - above_high)
    per_hour = (
        step.price * bid
        - step.up_price * (above_low + (bid - discharge) - mean)
        + step.down_price * (above_high - curtailed)
        - step.wear_cost * likely
        + step.premium * (mean + step.auxiliary_mw - curtailed)
    )
    return per_hour * step.hours


@kernel_part
def slopes_of(
    winds: Winds, t: int, step: Step, bid: float, battery: float
) -> tuple[float, float, float]:
    """`Prospect.slopes`."""
    charge, wear = max(-battery, 0.0), step.wear_cost
    below_low = _cdf(winds, t, step, bid - max(battery, 0.0))
    below_high = _cdf(winds, t, step, bid + charge)
    below_limit = _cdf(winds, t, step, step.export_mw + step.is_joint * charge)
    below_bid = below_low if battery < 0 else below_high
    out, into = (step.up_price - wear) * below_low, -(step.down_price + wear) * (1 - below_high)
    saved = step.is_joint * (step.down_price + step.premium) * (1 - below_limit)
    return step.price - out + into + wear * 2 * (1 - below_bid) - wear, into + saved, out
