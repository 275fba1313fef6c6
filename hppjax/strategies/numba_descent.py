"""The twin of `descent._descend` in numba. A pack holds eight steps, and lanes take turns."""

from typing import Any, NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_paths import new_chain, new_path, solve_chain
from hppjax.optimise.chain.numba_sweeps import (
    CEILING,
    END_HIGH,
    END_LOW,
    END_VALUE,
    INITIAL,
    Chain,
    sweep_all,
)
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array
from hppjax.runtime.simd import (
    Pack,
    Packs,
    any_less,
    if_less,
    larger,
    pack,
    packs,
    size_of,
    slots,
    smaller,
    sum_of,
    with_item,
    zero_packs,
    zeros,
)
from hppjax.strategies.descent_tables import BACK_TRACKING, MOST_HALVINGS, Lane, Step, Switches
from hppjax.strategies.numba_profit import Wind, coarse, fill_density, mean_of, profit_of, slopes_of

_STEP_FIELDS, _LANE_FIELDS = (0.0,) * len(Step._fields), (0.0,) * len(Lane._fields)
# The packs of a group of steps: these, then its `Step`, then its quantiles and their densities.
_BID, _MOVE, _BID_AIM, _MOVE_AIM, _SLOPE, _MEAN, _LEAST, _MOST, _OUT, _INTO, _MODE = range(11)
_SPARE, _STEP = _MODE + 1, _MODE + 2
_QUANTILES = _STEP + len(_STEP_FIELDS)
_RETENTION = _STEP + Step._fields.index("retention")


class _Day(NamedTuple):
    steps: int
    groups: int
    room: Packs
    levels: np.ndarray
    grain: float
    switches: Switches


@kernel_part
def descend_lanes(
    arena: Arena, options: Any, given: Any, found: Any, first: int, stop: int
) -> None:
    grain, rounding, segments, chain_rounding, most_nodes = options
    _, series, quantiles, numbers, chances, flags = given
    steps, (offers, profits) = series.shape[2], found
    levels, groups = new_array(arena, (len(chances),), np.float64), -(-steps // WIDTH)
    for p in range(len(chances)):
        levels[p] = chances[p]
    room = packs(zeros(arena, groups * (_QUANTILES + 2 * len(levels))))
    day = _Day(steps, groups, room, levels, grain, Switches(flags[0], flags[1], flags[2], flags[3]))
    chain = new_chain(arena, segments, steps)
    path = new_path(arena, chain)
    for i in range(first, stop):
        row = _LANE_FIELDS
        for k in range(len(row)):
            row = with_item(row, k, np.float64(numbers[i, k]))
        lane, stalls = Lane(*row), 0
        _start(day, series[i], quantiles[i])
        profits[i, 0] = profit = _profit(day, lane, 0.0)
        for iteration in range(1, profits.shape[1]):
            if stalls < 2:
                is_distorted = _linearise(day, lane, iteration == 1, stalls > 0)
                _load_chain(day, lane, chain)
                solve_chain(arena, sweep_all, chain, 1, chain_rounding, most_nodes, path)
                _aim(day, lane, path.move, stalls > 0)
                to_beat = -np.inf if is_distorted else profit + rounding * abs(profit)
                reached = _back_track(day, lane, to_beat)
                profit, stalls = (reached, 0) if reached > to_beat else (profit, stalls + 1)
            profits[i, iteration] = profit
        for t in range(steps):
            offers[i, 0, t], offers[i, 1, t] = _at(day, t)[_BID * WIDTH], _at(day, t)[_MOVE * WIDTH]


@kernel_part
def _group(day: _Day, group: int) -> Packs:
    return day.room + group * (_QUANTILES + 2 * len(day.levels))


@kernel_part
def _at(day: _Day, t: int) -> Packs:
    """One step's numbers, which are a pack apart."""
    return slots(_group(day, t // WIDTH)) + t % WIDTH


@kernel_part
def _opened(day: _Day, group: int) -> tuple[Packs, Step, Wind]:
    own, row = _group(day, group), zero_packs(_STEP_FIELDS)
    for k in range(len(_STEP_FIELDS)):
        row = with_item(row, k, own[_STEP + k])
    values, is_logistic = own + _QUANTILES, day.switches.is_logistic
    wind = Wind(is_logistic, day.grain, day.levels, values, values + len(day.levels), own + _SPARE)
    return own, Step(*row), wind


@kernel_part
def _battery_mw(lane: Lane, step: Step, move_mwh: Pack) -> Pack:
    per_mwh = if_less(move_mwh, 0.0, lane.discharge_efficiency, 1 / lane.charge_efficiency)
    return if_less(0.0, step.hours, -move_mwh * per_mwh / step.hours, 0.0)


@kernel_part
def _start(day: _Day, series: np.ndarray, quantiles: np.ndarray) -> None:
    """Steps beyond the last stay zero: no time, and no wind."""
    for t in range(day.steps):
        for k in range(len(series)):
            _at(day, t)[(_STEP + k) * WIDTH] = series[k, t]
        for p in range(len(day.levels)):
            _at(day, t)[(_QUANTILES + p) * WIDTH] = quantiles[t, p]
    for group in range(day.groups):
        own, step, wind = _opened(day, group)
        fill_density(wind)
        own[_BID] = own[_BID_AIM] = step.first_bid_mw
        own[_MOVE] = own[_MOVE_AIM] = 0.0
        own[_MEAN] = mean_of(wind, step)


@kernel_part
def _linearise(day: _Day, lane: Lane, is_first: bool, has_stalled: bool) -> bool:
    """The moves and costs of `storage_module`. Returns whether the slopes were distorted."""
    price_grain, is_distorted = lane.price_size * day.grain, False
    for group in range(day.groups):
        own, step, wind = _opened(day, group)
        slope, into, out = slopes_of(wind, step, own[_BID], _battery_mw(lane, step, own[_MOVE]))
        own[_SLOPE] = coarse(slope, price_grain)
        into, out = coarse(into, price_grain), coarse(out, price_grain)
        if is_first:
            into, out = into * step.charge_distortion, out * step.discharge_distortion
            change = size_of(step.charge_distortion - 1) + size_of(step.discharge_distortion - 1)
            is_distorted |= any_less(0.0, change * step.hours)
        own[_OUT], own[_INTO] = out * lane.discharge_efficiency, -into / lane.charge_efficiency
        charge_mw = smaller(larger(step.high_mw - own[_BID], 0.0), step.charge_mw)
        discharge_mw = smaller(larger(own[_BID] - step.low_mw, 0.0), step.discharge_mw)
        own[_MOST] = charge_mw * step.hours * lane.charge_efficiency
        own[_LEAST] = -discharge_mw * step.hours * (1 / lane.discharge_efficiency)
        keeps_modes = has_stalled or not day.switches.exact
        own[_MODE] = coarse(own[_MOVE], lane.ceiling_mwh * day.grain * keeps_modes)
    return is_distorted


@kernel_part
def _load_chain(day: _Day, lane: Lane, chain: Chain) -> None:
    """As `Room.chain`, without the moves against a mode."""
    highest_mwh = lane.initial_mwh
    for t in range(day.steps):
        own, edges = _at(day, t), chain.edges + 3 * t
        mode, most_mwh, retention = own[_MODE * WIDTH], own[_MOST * WIDTH], own[_RETENTION * WIDTH]
        edges[0], edges[1] = 0.0 if mode > 0 else own[_LEAST * WIDTH], 0.0
        edges[2] = 0.0 if mode < 0 else most_mwh
        chain.cost[2 * t], chain.cost[2 * t + 1] = own[_OUT * WIDTH], own[_INTO * WIDTH]
        highest_mwh = min(highest_mwh * retention + most_mwh, lane.ceiling_mwh)
        chain.retention[t], chain.floor[t] = retention, min(highest_mwh, lane.floor_mwh)
    goal_mwh = min(max(lane.initial_mwh, chain.floor[day.steps - 1]), lane.ceiling_mwh)
    chain.ends[CEILING], chain.ends[INITIAL] = lane.ceiling_mwh, lane.initial_mwh
    chain.ends[END_VALUE], chain.ends[END_LOW], chain.ends[END_HIGH] = 0.0, goal_mwh, goal_mwh


@kernel_part
def _aim(day: _Day, lane: Lane, moves_mwh: Packs, has_stalled: bool) -> None:
    """At these moves, and at the bids of `bidding_module`."""
    for t in range(day.steps):
        _at(day, t)[_MOVE_AIM * WIDTH] = moves_mwh[t]
    for group in range(day.groups if day.switches.moves_bids else 0):
        own, step, wind = _opened(day, group)
        seen_mwh = own[_MOVE if day.switches.is_conventional else _MOVE_AIM]
        slope, battery_mw = own[_SLOPE], _battery_mw(lane, step, seen_mwh)
        if not has_stalled:
            slope = slopes_of(wind, step, own[_BID], battery_mw)[0]
            slope = coarse(slope, lane.price_size * day.grain)
        most_mw = smaller(step.high_mw - larger(-battery_mw, 0.0), step.export_mw)
        least_mw = smaller(step.low_mw + larger(battery_mw, 0.0), step.export_mw)
        own[_BID_AIM] = if_less(0.0, slope, most_mw, if_less(slope, 0.0, least_mw, own[_BID]))


@kernel_part
def _moved(own: Packs, length: float) -> tuple[Pack, Pack]:
    bid_mw = own[_BID] + length * (own[_BID_AIM] - own[_BID])
    return bid_mw, own[_MOVE] + length * (own[_MOVE_AIM] - own[_MOVE])


@kernel_part(inline=False)
def _profit(day: _Day, lane: Lane, length: float) -> float:
    """At this share of the way to the aims."""
    profit = pack(0.0)
    for group in range(day.groups):
        own, step, wind = _opened(day, group)
        bid_mw, move_mwh = _moved(own, length)
        profit += profit_of(wind, step, own[_MEAN], bid_mw, _battery_mw(lane, step, move_mwh))
    return sum_of(profit)


@kernel_part
def _back_track(day: _Day, lane: Lane, to_beat: float) -> float:
    """Takes the first of 1, 1/2, 1/4, ... of the way that beats `to_beat`, and gives its profit."""
    length = 1.0
    for _ in range(MOST_HALVINGS):
        profit = _profit(day, lane, length)
        if profit > to_beat:
            for group in range(day.groups):
                own = _group(day, group)
                own[_BID], own[_MOVE] = _moved(own, length)
            return profit
        length *= BACK_TRACKING
    return -np.inf
