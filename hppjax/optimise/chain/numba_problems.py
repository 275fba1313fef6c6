"""Whole storage problems in numba, one after another: the twin of `lowering` and `solver`.

Handing arrays between JAX and `numba_sweeps` would cost more than the sweep, so this also builds
the chain from the problem's payoff and limits, and prices its path. The tests hold the two to the
same schedules. Segments are counted by the length of a tuple, which numba knows when it compiles.
"""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_sweeps import new_stairs, sweep_lane
from hppjax.runtime.host import compiled

# The problem's series, in order. Each knee's three follow.
_HOURS, _PRICE, _PREMIUM, _GENERATION, _MUST_RUN, _OUTPUT, _INTAKE = range(7)
_AUXILIARY, _CHARGE, _DISCHARGE, _KNEES = range(7, 11)


class Lane(NamedTuple):
    """One problem's numbers, in the order of the columns of `solve_lanes`."""

    floor_mwh: float
    ceiling_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    decay_per_hour: float
    wear_cost: float
    initial_mwh: float
    end_value: float
    goal_mwh: float  # NaN for none


@compiled
def solve_lanes(
    start: int,
    stop: int,
    segments: tuple[float, ...],
    rows: np.ndarray,
    numbers: np.ndarray,
    tables: tuple[np.ndarray, ...],
    rounding: float,
    objective: np.ndarray,
    overlaps: np.ndarray,
    flows: tuple[np.ndarray, ...],
) -> None:
    """Fill in the last three for some lanes. Where `overlaps`, the schedule may not be the best.

    `tables` are the series, `(rows, steps or 1)`. `rows`, `(1 + series, lanes)`, picks each lane's
    row of `numbers` and of each table.
    """
    charge, discharge, export, curtailed, stored = flows
    steps, count = stored.shape[1], len(segments)
    series, merit = np.empty((len(tables), steps)), np.empty((2, count - 2, steps))
    edges = np.empty((steps, count + 1))
    cost, fill = np.empty((steps, count)), np.empty((steps, count))
    retention, floor, wanted = np.empty(steps), np.empty(steps), np.empty(steps)
    bridges, stairs = np.empty((steps, 2)), new_stairs(steps, count)
    for i in range(start, stop):
        for s in range(len(tables)):
            if i == start or rows[s + 1, i] != rows[s + 1, i - 1]:
                _load(tables[s], rows[s + 1, i], series, s)
        n = numbers[rows[0, i]]
        lane = Lane(n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8])
        _export_stairs(segments, series, merit)
        _build_chain(segments, lane, series, merit, edges, cost, wanted)
        highest, kept, kept_for_hours = lane.initial_mwh, 1.0, 0.0
        for t in range(steps):
            bridges[t, 0], bridges[t, 1] = _relax(segments, edges, cost, t)
            if lane.decay_per_hour and series[_HOURS, t] != kept_for_hours:
                kept_for_hours = series[_HOURS, t]
                kept = np.exp(-lane.decay_per_hour * kept_for_hours)
            highest = min(highest * kept + edges[t, count], lane.ceiling_mwh)
            retention[t], floor[t] = kept, min(highest, lane.floor_mwh)
        low, high = floor[-1], lane.ceiling_mwh
        if not np.isnan(lane.goal_mwh):
            low = high = min(max(lane.goal_mwh, low), high)
        ends = lane.ceiling_mwh, lane.end_value, low, high
        sweep_lane(segments, edges, cost, retention, floor, ends, rounding, stairs, fill)

        level, money, is_on_a_bridge = lane.initial_mwh, 0.0, False
        slack, charge_loss = rounding * lane.ceiling_mwh, 1 / lane.charge_efficiency
        for t in range(steps):
            kept, move, hours = level * retention[t], edges[t, 0], series[_HOURS, t]
            for k in range(count):
                move = max(move, min(fill[t, k] - kept, edges[t, k + 1]))
            level = max(kept + move, 0.0)
            is_on_a_bridge |= (bridges[t, 0] + slack < move) & (move < bridges[t, 1] - slack)
            per_mwh = lane.discharge_efficiency if move < 0 else charge_loss
            battery_mw = -move * per_mwh / hours if hours else 0.0
            most_mw = series[_GENERATION, t] + battery_mw
            output_mw = min(max(wanted[t], series[_MUST_RUN, t] + battery_mw), most_mw)
            export_mw = output_mw - series[_AUXILIARY, t]
            paid = series[_PRICE, t] * export_mw + series[_PREMIUM, t] * (output_mw - battery_mw)
            for k in range(_KNEES, _KNEES + 3 * (count - 3), 3):
                above_mw = export_mw - series[k, t]
                paid -= (-series[k + 1, t] if above_mw < 0 else series[k + 2, t]) * above_mw
            money += (paid - lane.wear_cost * abs(battery_mw)) * hours
            charge[i, t] = -battery_mw if battery_mw < 0 else 0.0
            discharge[i, t] = battery_mw if battery_mw > 0 else 0.0
            export[i, t], curtailed[i, t], stored[i, t] = export_mw, most_mw - output_mw, level
        objective[i], overlaps[i] = money + lane.end_value * level, is_on_a_bridge


@compiled(inline=True)
def _load(table: np.ndarray, row: int, series: np.ndarray, s: int) -> None:
    if table.shape[1] == 1:
        series[s] = table[row, 0]
    else:
        for t in range(series.shape[1]):
            series[s, t] = table[row, t]


@compiled(inline=True)
def _export_stairs(segments: tuple[float, ...], series: np.ndarray, merit: np.ndarray) -> None:
    """Fill `merit` with each falling price of export, and the output at which it ends."""
    knees, (prices, ends) = len(segments) - 3, (merit[0], merit[1])
    for t in range(series.shape[1]):
        price = series[_PRICE, t]
        for k in range(knees):
            price += series[_KNEES + 3 * k + 1, t]
        prices[0, t], ends[knees, t] = price, series[_OUTPUT, t]
        for k in range(knees):
            own, price, rank = series[_KNEES + 3 * k, t], series[_PRICE, t], 0
            for j in range(knees):
                at = _KNEES + 3 * j
                is_passed = (series[at, t] < own) | ((series[at, t] == own) & (j <= k))
                price += -series[at + 2, t] if is_passed else series[at + 1, t]
                rank += is_passed
            own += series[_AUXILIARY, t]
            prices[rank, t] = price
            ends[rank - 1, t] = min(max(own, -series[_INTAKE, t]), series[_OUTPUT, t])


@compiled(inline=True)
def _build_chain(
    segments: tuple[float, ...],
    lane: Lane,
    series: np.ndarray,
    merit: np.ndarray,
    edges: np.ndarray,
    cost: np.ndarray,
    wanted: np.ndarray,
) -> None:
    """`lowering.chain_of`, and the output beyond which it pays to curtail."""
    count, wear = len(segments), lane.wear_cost
    charge_loss, discharge_loss = 1 / lane.charge_efficiency, 1 / lane.discharge_efficiency
    for t in range(series.shape[1]):
        generation, must_run = series[_GENERATION, t], series[_MUST_RUN, t]
        curtailing, start = -series[_PREMIUM, t], -series[_INTAKE, t]
        most_in = min(series[_CHARGE, t], generation - start)
        most_out = min(series[_DISCHARGE, t], series[_OUTPUT, t] - must_run)
        into, out = series[_HOURS, t] * lane.charge_efficiency, series[_HOURS, t] * discharge_loss
        dearer, before, output = max(merit[0, 0, t], curtailing), -most_in, start
        edges[t, count], cost[t, count - 1] = most_in * into, (dearer + wear) * charge_loss
        for k in range(count - 2):
            price, end = merit[0, k, t], merit[1, k, t]
            following = merit[0, k + 1, t] if k < count - 3 else -np.inf
            cheaper = min(max(curtailing, following), price)
            stair_end = start - must_run if curtailing > price else end - generation
            output = output if curtailing > price else end
            within = min(max(stair_end, -most_in), most_out)
            edge = min(max(before, 0.0), within)
            edges[t, count - 1 - k] = -edge * (out if edge > 0 else into)
            cost[t, count - 2 - k] = (
                (dearer - wear) * lane.discharge_efficiency
                if stair_end > 0
                else (cheaper + wear) * charge_loss
            )
            dearer, before, start = cheaper, within, end
        edges[t, 1], edges[t, 0] = -max(before, 0.0) * out, -most_out * out
        cost[t, 0], wanted[t] = (dearer - wear) * lane.discharge_efficiency, output


@compiled(inline=True)
def _relax(
    segments: tuple[float, ...], edges: np.ndarray, cost: np.ndarray, t: int
) -> tuple[float, float]:
    """`envelope.envelope_of`, in place. Returns the moves at the bridge's ends, or two zeros."""
    count, low, high, is_rising = len(segments), 0.0, 0.0, True
    for k in range(1, count):
        is_rising &= cost[t, k - 1] <= cost[t, k]
    if is_rising:
        return low, high
    bridge = -np.inf
    for first in range(count):
        money, flattest, end = 0.0, np.inf, 0.0
        for k in range(first, count if edges[t, first] < 0 else first):
            money += cost[t, k] * (edges[t, k + 1] - edges[t, k])
            chord = money / (edges[t, k + 1] - edges[t, first])
            if edges[t, k + 1] > 0 and chord < flattest:
                flattest, end = chord, edges[t, k + 1]
        if end > 0 and flattest > bridge:
            bridge, low, high = flattest, edges[t, first], end
    is_bridged = False
    for k in range(count):
        if edges[t, k] == edges[t, k + 1]:
            cost[t, k] = cost[t, max(k - 1, 0)]
        elif high > 0 and (cost[t, k] > bridge if edges[t, k] < 0 else cost[t, k] < bridge):
            cost[t, k], is_bridged = bridge, True
    return (low, high) if is_bridged else (0.0, 0.0)
