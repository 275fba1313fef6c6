"""The twin of `descent._descend` in numba. Each lane stops as soon as it stalls."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_paths import Path, new_chain, new_path, solve_chain
from hppjax.optimise.chain.numba_sweeps import (
    CEILING,
    END_HIGH,
    END_LOW,
    END_VALUE,
    INITIAL,
    Chain,
    sweep_all,
)
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array
from hppjax.runtime.simd import with_item
from hppjax.strategies.descent_tables import BACK_TRACKING, MOST_HALVINGS, Lane, Step, Switches
from hppjax.strategies.numba_profit import (
    Winds,
    coarse,
    load_wind,
    mean_mw,
    new_winds,
    profit_of,
    slopes_of,
)

_BLANK_STEP = (0.0,) * len(Step._fields)
# Of a step in a `_Day`'s state. The second three are those of a trial.
_BID, _MOVE, _PROFIT, _TRIED_BID, _TRIED_MOVE, _TRIED_PROFIT, _AIM, _SLOPE, _MEAN = range(9)


class _Day(NamedTuple):
    series: np.ndarray  # (steps, fields of `Step`)
    state: np.ndarray
    winds: Winds
    chain: Chain
    path: Path


@kernel_part
def descend_lanes(
    arena: Arena, options: tuple, given: tuple, found: tuple, first: int, stop: int
) -> None:
    (grain, rounding, accuracy), (_, series, quantiles, numbers, levels, flags) = options, given
    (_, fields, steps), (offers, profits) = series.shape, found
    switches = Switches(flags[0], flags[1], flags[2], flags[3])
    accuracy = accuracy[0], accuracy[1], accuracy[2] if switches.exact else -1
    chain = new_chain(arena, (0.0, 0.0), steps)
    day = _Day(
        new_array(arena, (steps, fields), np.float64),
        new_array(arena, (steps, _MEAN + 1), np.float64),
        new_winds(arena, switches.is_logistic, grain, steps, quantiles.shape[2]),
        chain,
        new_path(arena, chain),
    )
    for i in range(first, stop):
        row = _BLANK_STEP[:6]
        for k in range(len(row)):
            row = with_item(row, k, np.float64(numbers[i, k]))
        lane, stalls = Lane(*row), 0
        profits[i, 0] = profit = _start(day, series[i], quantiles[i], levels)
        for iteration in range(1, profits.shape[1]):
            if stalls < 2:
                is_distorted = _load_chain(
                    day, lane, iteration == 1, stalls > 0 or not switches.exact
                )
                solve_chain(arena, sweep_all, chain, 1, accuracy, day.path)
                _aim_bids(day, lane, switches, stalls > 0)
                to_beat = -np.inf if is_distorted else profit + rounding * abs(profit)
                reached = _back_track(day, lane, to_beat)
                profit, stalls = (reached, 0) if reached > to_beat else (profit, stalls + 1)
            profits[i, iteration] = profit
        for t in range(steps):
            offers[i, 0, t], offers[i, 1, t] = day.state[t, _BID], day.state[t, _MOVE]


@kernel_part
def _step(day: _Day, t: int) -> Step:
    row = _BLANK_STEP
    for k in range(len(_BLANK_STEP)):
        row = with_item(row, k, day.series[t, k])
    return Step(*row)


@kernel_part
def _battery_mw(lane: Lane, step: Step, move_mwh: float) -> float:
    per_mwh = lane.discharge_efficiency if move_mwh < 0 else 1 / lane.charge_efficiency
    return -move_mwh * per_mwh / step.hours if step.hours else 0.0


@kernel_part
def _start(day: _Day, series: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> float:
    state, profit = day.state, 0.0
    for t in range(len(state)):
        for k in range(len(series)):
            day.series[t, k] = series[k, t]
        load_wind(day.winds, t, quantiles[t], levels)
        step = _step(day, t)
        state[t, _BID], state[t, _MOVE] = step.first_bid_mw, 0
        state[t, _MEAN] = mean = mean_mw(day.winds, t, step)
        state[t, _PROFIT] = own = profit_of(day.winds, t, step, mean, step.first_bid_mw, 0.0)
        profit += own
    return profit


@kernel_part
def _load_chain(day: _Day, lane: Lane, is_first: bool, keeps_modes: bool) -> bool:
    """As `storage_module`. Returns whether the slopes were distorted."""
    state, chain, grain = day.state, day.chain, day.winds.grain
    price_grain, highest_mwh, is_distorted = lane.price_size * grain, lane.initial_mwh, False
    for t in range(len(state)):
        step, bid_mw, move_mwh = _step(day, t), state[t, _BID], state[t, _MOVE]
        slope, into, out = slopes_of(day.winds, t, step, bid_mw, _battery_mw(lane, step, move_mwh))
        into, out = coarse(into, price_grain), coarse(out, price_grain)
        state[t, _SLOPE] = coarse(slope, price_grain)
        if is_first:
            into, out = into * step.charge_distortion, out * step.discharge_distortion
            is_distorted |= step.charge_distortion != 1 or step.discharge_distortion != 1
        charge_mw = min(max(step.high_mw - bid_mw, 0.0), step.charge_mw)
        discharge_mw = min(max(bid_mw - step.low_mw, 0.0), step.discharge_mw)
        most_mwh = charge_mw * step.hours * lane.charge_efficiency
        least_mwh = -discharge_mw * step.hours * (1 / lane.discharge_efficiency)
        mode = coarse(move_mwh, lane.ceiling_mwh * grain) if keeps_modes else 0.0
        chain.edges[3 * t] = 0.0 if mode > 0 else least_mwh
        chain.edges[3 * t + 1], chain.edges[3 * t + 2] = 0.0, 0.0 if mode < 0 else most_mwh
        chain.cost[2 * t] = out * lane.discharge_efficiency
        chain.cost[2 * t + 1] = -into / lane.charge_efficiency
        highest_mwh = min(highest_mwh * step.retention + most_mwh, lane.ceiling_mwh)
        chain.retention[t], chain.floor[t] = step.retention, min(highest_mwh, lane.floor_mwh)
    goal_mwh = min(max(lane.initial_mwh, chain.floor[len(state) - 1]), lane.ceiling_mwh)
    chain.ends[CEILING], chain.ends[INITIAL] = lane.ceiling_mwh, lane.initial_mwh
    chain.ends[END_VALUE], chain.ends[END_LOW], chain.ends[END_HIGH] = 0.0, goal_mwh, goal_mwh
    return is_distorted


@kernel_part
def _aim_bids(day: _Day, lane: Lane, switches: Switches, has_stalled: bool) -> None:
    """As `bidding_module`."""
    state = day.state
    for t in range(len(state)):
        state[t, _AIM] = bid_mw = state[t, _BID]
        if not switches.moves_bids:
            continue
        step, slope = _step(day, t), state[t, _SLOPE]
        move_mwh = state[t, _MOVE] if switches.is_conventional else day.path.move[t]
        battery_mw = _battery_mw(lane, step, move_mwh)
        if not has_stalled and move_mwh != state[t, _MOVE]:
            slope = slopes_of(day.winds, t, step, bid_mw, battery_mw)[0]
            slope = coarse(slope, lane.price_size * day.winds.grain)
        if slope > 0:
            state[t, _AIM] = min(step.high_mw - max(-battery_mw, 0.0), step.export_mw)
        elif slope != 0:
            state[t, _AIM] = min(step.low_mw + max(battery_mw, 0.0), step.export_mw)


@kernel_part
def _back_track(day: _Day, lane: Lane, to_beat: float) -> float:
    """Takes the first of 1, 1/2, 1/4, ... of the way that beats `to_beat`, and gives its profit."""
    state, length = day.state, 1.0
    for _ in range(MOST_HALVINGS):
        profit = 0.0
        for t in range(len(state)):
            bid_mw, move_mwh, own = state[t, _BID], state[t, _MOVE], state[t, _PROFIT]
            if state[t, _AIM] != bid_mw or day.path.move[t] != move_mwh:
                step = _step(day, t)
                bid_mw += length * (state[t, _AIM] - bid_mw)
                move_mwh += length * (day.path.move[t] - move_mwh)
                battery_mw = _battery_mw(lane, step, move_mwh)
                own = profit_of(day.winds, t, step, state[t, _MEAN], bid_mw, battery_mw)
            state[t, _TRIED_BID], state[t, _TRIED_MOVE] = bid_mw, move_mwh
            state[t, _TRIED_PROFIT] = own
            profit += own
        if profit > to_beat:
            for t in range(len(state)):
                for k in range(_TRIED_BID):
                    state[t, k] = state[t, _TRIED_BID + k]
            return profit
        length *= BACK_TRACKING
    return -np.inf
