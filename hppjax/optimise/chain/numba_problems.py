"""Whole storage problems in numba, one after another: the twin of `lowering` and `solver`.

Handing arrays between JAX and `numba_paths` would cost more than the sweep, so this also builds
the chain from the problem's payoff and limits, and prices its path. The tests hold the two to the
same schedules. Segments are counted by the length of a tuple, which numba knows when it compiles.
"""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_paths import new_scratch, solve_lane
from hppjax.runtime.host import compiled

# The problem's series, in the order of `on_host.tables_of`. Each knee's three follow.
_HOURS, _PRICE, _PREMIUM, _GENERATION, _MUST_RUN, _OUTPUT, _INTAKE = range(7)
_AUXILIARY, _CHARGE, _DISCHARGE, _KNEES = range(7, 11)


class Lane(NamedTuple):
    """One problem's numbers, in the order of `on_host.tables_of`."""

    floor_mwh: float
    ceiling_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    decay_per_hour: float
    wear_cost: float
    initial_mwh: float
    end_value: float
    goal_mwh: float  # NaN for none


def segments_for(series: int) -> tuple[float, ...]:
    """Three, and one for each knee. Curtailment has its own even where none is possible."""
    return (0.0,) * (3 + (series - _KNEES) // 3)


@compiled
def solve_lanes(
    segments: tuple[float, ...],
    lanes: np.ndarray,
    rows: np.ndarray,
    numbers: np.ndarray,
    tables: tuple[np.ndarray, ...],
    options: tuple[float, float, int],
    objective: np.ndarray,
    gap: np.ndarray,
    by_step: tuple[np.ndarray, ...],
) -> None:
    """`on_host.solve_problems` describes the arguments. `tables` are `(rows, steps or 1)`."""
    steps, count = by_step[-1].shape[1], len(segments)
    series, merit = np.empty((len(tables), steps)), np.empty((2, count - 2, steps))
    edges, cost = np.empty((steps, count + 1)), np.empty((steps, count))
    retention, floor, wanted = np.empty(steps), np.empty(steps), np.empty(steps)
    path, scratch, loaded = (
        np.empty((3, steps)),
        new_scratch(steps, count),
        np.full(len(tables), -1),
    )
    for i in lanes:
        _load(tables, rows, i, loaded, series)
        lane = _lane(numbers, rows[0, i])
        _export_stairs(segments, series, merit)
        _build_chain(segments, lane, series, merit, edges, cost, wanted)
        highest, kept, kept_for_hours = lane.initial_mwh, 1.0, 0.0
        for t in range(steps):
            if lane.decay_per_hour and series[_HOURS, t] != kept_for_hours:
                kept_for_hours = series[_HOURS, t]
                kept = np.exp(-lane.decay_per_hour * kept_for_hours)
            highest = min(highest * kept + edges[t, count], lane.ceiling_mwh)
            retention[t], floor[t] = kept, min(highest, lane.floor_mwh)
        low, high = floor[-1], lane.ceiling_mwh
        if not np.isnan(lane.goal_mwh):
            low = high = min(max(lane.goal_mwh, low), high)
        ends = lane.ceiling_mwh, lane.initial_mwh, lane.end_value, low, high
        gap[i] = solve_lane(segments, (edges, cost, retention, floor), ends, options, scratch, path)
        objective[i] = _price(segments, lane, series, wanted, path, by_step, i)


@compiled(inline=True)
def _lane(numbers: np.ndarray, row: int) -> Lane:
    n, f = numbers[row], np.float64
    return Lane(f(n[0]), f(n[1]), f(n[2]), f(n[3]), f(n[4]), f(n[5]), f(n[6]), f(n[7]), f(n[8]))


@compiled(inline=True)
def _load(
    tables: tuple[np.ndarray, ...], rows: np.ndarray, i: int, loaded: np.ndarray, series: np.ndarray
) -> None:
    """Only the series whose row is not that of the lane before."""
    for s in range(len(tables)):
        row = rows[s + 1, i]
        if row != loaded[s]:
            table, loaded[s] = tables[s], row
            stride = min(table.shape[1] - 1, 1)
            for t in range(series.shape[1]):
                series[s, t] = table[row, t * stride]


@compiled(inline=True)
def _price(
    segments: tuple[float, ...],
    lane: Lane,
    series: np.ndarray,
    wanted: np.ndarray,
    path: np.ndarray,
    by_step: tuple[np.ndarray, ...],
    i: int,
) -> float:
    """`Problem.best_flows` and `schedule_of`. Returns the objective."""
    losses, charge, discharge, export, curtailed, stored = by_step
    money, charge_loss = lane.end_value * path[1, -1], 1 / lane.charge_efficiency
    for t in range(series.shape[1]):
        move, hours = path[0, t], series[_HOURS, t]
        per_mwh = lane.discharge_efficiency if move < 0 else charge_loss
        battery_mw = -move * per_mwh / (hours if hours else 1.0)
        most_mw = series[_GENERATION, t] + battery_mw
        output_mw = min(max(wanted[t], series[_MUST_RUN, t] + battery_mw), most_mw)
        export_mw = output_mw - series[_AUXILIARY, t]
        paid = series[_PRICE, t] * export_mw + series[_PREMIUM, t] * (output_mw - battery_mw)
        for k in range(_KNEES, _KNEES + 3 * (len(segments) - 3), 3):
            above_mw = export_mw - series[k, t]
            paid -= (-series[k + 1, t] if above_mw < 0 else series[k + 2, t]) * above_mw
        money += (paid - lane.wear_cost * abs(battery_mw)) * hours
        charge[i, t], discharge[i, t] = max(0.0, -battery_mw), max(0.0, battery_mw)
        export[i, t], curtailed[i, t], stored[i, t] = export_mw, most_mw - output_mw, path[1, t]
    for t in range(series.shape[1] if len(losses) else 0):
        losses[i, t] = path[2, t]
    return money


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
