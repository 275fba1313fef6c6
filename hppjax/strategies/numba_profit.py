"""The twin of `expected_profit` in numba, for a pack of steps. All power is in MW."""

from typing import NamedTuple

import numpy as np

from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import kernel_part
from hppjax.runtime.simd import (
    Pack,
    Packs,
    any_less,
    if_less,
    larger,
    nearest_whole,
    pack,
    slots,
    smaller,
)
from hppjax.strategies.descent_tables import Step


class Wind(NamedTuple):
    """A table of quantiles. A logistic distribution has its location and scale in their place."""

    is_logistic: bool
    grain: float  # of `coarse`
    levels: np.ndarray
    values: Packs
    density: Packs  # from each value to the next; zero where they are equal
    spare: Packs


@kernel_part
def fill_density(wind: Wind) -> None:
    for p in range(len(wind.levels) - 1):
        length, chance = wind.values[p + 1] - wind.values[p], wind.levels[p + 1] - wind.levels[p]
        wind.density[p] = if_less(0.0, length, chance / length, 0.0)


@kernel_part
def coarse(value: Pack, grain: float) -> Pack:
    return nearest_whole(value / grain) * grain if grain else pack(0.0)


@kernel_part
def _cdf(wind: Wind, step: Step, mw: Pack) -> Pack:
    share, values = coarse((mw - step.certain_mw) / step.wind_mw, wind.grain), wind.values
    if wind.is_logistic:
        inside = 1 / (1 + _exp((values[0] - share) / values[1], wind.spare, False))
        chance = if_less(share, 0.0, 0.0, if_less(share, 1.0, inside, 1.0))
    else:
        chance = pack(0.0)
        for p in range(len(wind.levels) - 1):
            inside = wind.levels[p] + (share - values[p]) * wind.density[p]
            chance = if_less(share, values[p], chance, inside)
        chance = if_less(share, values[len(wind.levels) - 1], chance, 1.0)
    return if_less(0.0, step.wind_mw, chance, if_less(mw, step.certain_mw, 0.0, 1.0))


@kernel_part
def _excess(wind: Wind, step: Step, mw: Pack) -> Pack:
    share, values = (mw - step.certain_mw) / step.wind_mw, wind.values
    if wind.is_logistic:
        excess = _logistic_excess(values[0], values[1], share, wind.spare)
    else:  # the area above the distribution function, from the share on
        excess = larger(values[0] - share, 0.0)
        is_within = any_less(share, values[len(wind.levels) - 1])
        for p in range(len(wind.levels) - 1 if is_within else 0):
            length = larger(values[p + 1] - larger(share, values[p]), 0.0)
            excess += length * (1 - wind.levels[p + 1] + length * wind.density[p] * 0.5)
    return if_less(0.0, step.wind_mw, step.wind_mw * excess, larger(step.certain_mw - mw, 0.0))


@kernel_part(inline=False)
def _logistic_excess(location: Pack, scale: Pack, share: Pack, spare: Packs) -> Pack:
    uncut = _exp((location - smaller(larger(share, 0.0), 1.0)) / scale, spare, True)
    return scale * (uncut - _exp((location - 1) / scale, spare, True)) + larger(-share, 0.0)


@kernel_part(inline=False)
def _exp(value: Pack, spare: Packs, is_softplus: bool) -> Pack:
    """Or the logarithm of one more than that."""
    spare[0] = value
    for i in range(WIDTH):
        own = slots(spare)[i]
        slots(spare)[i] = max(own, 0) + np.log1p(np.exp(-abs(own))) if is_softplus else np.exp(own)
    return spare[0]


@kernel_part
def mean_of(wind: Wind, step: Step) -> Pack:
    least = smaller(step.certain_mw, 0.0)
    return _excess(wind, step, least) + least


@kernel_part
def profit_of(wind: Wind, step: Step, mean: Pack, bid: Pack, battery: Pack) -> Pack:
    """`Prospect.profit_by_step`, for a net discharge in reserve."""
    charge, discharge = larger(-battery, 0.0), larger(battery, 0.0)
    above_low, above_high = _excess(wind, step, bid - discharge), _excess(wind, step, bid + charge)
    curtailed = _excess(wind, step, step.export_mw + step.is_joint * charge)
    between = above_low - above_high  # one reserve is zero, so its corner is the bid
    per_hour = (
        step.price * bid
        - step.up_price * (above_low + (bid - discharge) - mean)
        + step.down_price * (above_high - curtailed)
        - step.wear_cost * if_less(battery, 0.0, between, discharge - between)
        + step.premium * (mean + step.auxiliary_mw - curtailed)
    )
    return per_hour * step.hours


@kernel_part
def slopes_of(wind: Wind, step: Step, bid: Pack, battery: Pack) -> tuple[Pack, Pack, Pack]:
    """`Prospect.slopes`."""
    charge, wear = larger(-battery, 0.0), step.wear_cost
    below_low = _cdf(wind, step, bid - larger(battery, 0.0))
    below_high = _cdf(wind, step, bid + charge)
    below_limit = _cdf(wind, step, step.export_mw + step.is_joint * charge)
    below_bid = if_less(battery, 0.0, below_low, below_high)
    out, into = (step.up_price - wear) * below_low, -(step.down_price + wear) * (1 - below_high)
    saved = step.is_joint * (step.down_price + step.premium) * (1 - below_limit)
    return step.price - out + into + wear * 2 * (1 - below_bid) - wear, into + saved, out
