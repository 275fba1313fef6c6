"""Whole dispatch problems in numba, one after another: the twin of `chain_solver`.

Handing arrays between JAX and `chain_sweeps` would cost more than the sweep, so this also
builds the chain and prices its path. The tests hold the two to the same schedules.
"""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_sweeps import new_stairs, sweep_lane
from hppjax.runtime.host import compiled


class Lane(NamedTuple):
    """One problem's numbers, in the order of the columns of `solve_lanes`."""

    power_mw: float
    floor_mwh: float
    ceiling_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    decay_per_hour: float
    wear_cost: float
    export_mw: float
    import_mw: float
    must_use_mw: float  # of the generation, as far as there is any
    initial_mwh: float
    end_value: float
    goal_mwh: float  # NaN for none


@compiled
def solve_lanes(
    start: int,
    stop: int,
    rows: np.ndarray,
    numbers: np.ndarray,
    price: np.ndarray,
    generation_mw: np.ndarray,
    step_hours: np.ndarray,
    rounding: float,
    objective: np.ndarray,
    burns: np.ndarray,
    flows: tuple[np.ndarray, ...],
) -> None:
    """Fill in the last three for some lanes. Where `burns`, the schedule may not be the best.

    `rows`, `(4, lanes)`, picks each lane's row of `numbers` and of the three series.
    """
    steps = price.shape[1]
    edges, cost, fill = np.empty((steps, 4)), np.empty((steps, 3)), np.empty((steps, 3))
    retention, floor, may_burn = np.empty(steps), np.empty(steps), np.empty(steps, np.bool_)
    stairs = new_stairs(steps)
    charge, discharge, export, curtailed, stored = flows
    for i in range(start, stop):
        n = numbers[rows[0, i]]
        lane = Lane(n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10], n[11], n[12])
        prices, generation = price[rows[1, i]], generation_mw[rows[2, i]]
        hours = step_hours[rows[3, i]]
        _build_chain(lane, prices, generation, hours, edges, cost, retention, floor, may_burn)
        low, high = floor[-1], lane.ceiling_mwh
        if not np.isnan(lane.goal_mwh):
            low = high = min(max(lane.goal_mwh, low), high)
        ends = lane.ceiling_mwh, lane.end_value, low, high
        sweep_lane(edges, cost, retention, floor, ends, rounding, stairs, fill)

        level, money, is_burning = lane.initial_mwh, 0.0, False
        slack, charge_loss = rounding * lane.ceiling_mwh, 1 / lane.charge_efficiency
        for t in range(steps):
            kept, move = level * retention[t], edges[t, 0]
            for k in range(3):
                move = max(move, min(fill[t, k] - kept, edges[t, k + 1]))
            level = max(kept + move, 0.0)
            is_burning |= may_burn[t] & (edges[t, 0] + slack < move) & (move < edges[t, 2] - slack)
            per_mwh = lane.discharge_efficiency if move < 0 else charge_loss
            battery_mw = -move * per_mwh / hours[t] if hours[t] else 0.0
            used_mw = min(generation[t], lane.must_use_mw) if prices[t] < 0 else generation[t]
            export_mw = min(max(used_mw + battery_mw, -lane.import_mw), lane.export_mw)
            money += (prices[t] * export_mw - lane.wear_cost * abs(battery_mw)) * hours[t]
            charge[i, t] = -battery_mw if battery_mw < 0 else 0.0
            discharge[i, t] = battery_mw if battery_mw > 0 else 0.0
            curtailed[i, t] = max(generation[t] + battery_mw - export_mw, 0.0)
            export[i, t], stored[i, t] = export_mw, level
        objective[i], burns[i] = money + lane.end_value * level, is_burning


@compiled(inline=True)
def _build_chain(
    lane: Lane,
    price: np.ndarray,
    generation_mw: np.ndarray,
    hours: np.ndarray,
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    floor: np.ndarray,
    may_burn: np.ndarray,
) -> None:
    """`chain_solver.chain_of`, with the convex envelope of its costs."""
    charge_loss, discharge_loss = 1 / lane.charge_efficiency, 1 / lane.discharge_efficiency
    highest, kept, kept_for_hours = lane.initial_mwh, 1.0, 0.0
    for t in range(len(price)):
        least_mw = min(generation_mw[t], lane.must_use_mw)
        charge_mw = min(lane.power_mw, lane.import_mw + generation_mw[t])
        discharge_mw = min(lane.power_mw, lane.export_mw - least_mw)
        knee_mw = -lane.import_mw - least_mw if price[t] < 0 else lane.export_mw - generation_mw[t]
        out = discharge_mw * hours[t] * discharge_loss
        into = min(max(-knee_mw, 0.0), charge_mw) * hours[t] * lane.charge_efficiency
        edges[t, 0], edges[t, 2] = -out, into
        edges[t, 1] = -min(max(knee_mw, 0.0), discharge_mw) * hours[t] * discharge_loss
        edges[t, 3] = charge_mw * hours[t] * lane.charge_efficiency

        above_knee, below_knee = min(price[t], 0.0), max(price[t], 0.0)
        first = (above_knee - lane.wear_cost) * lane.discharge_efficiency
        second = (above_knee + lane.wear_cost) * charge_loss
        if knee_mw > 0:
            second = (below_knee - lane.wear_cost) * lane.discharge_efficiency
        may_burn[t] = (first > second) & (out > 0) & (into > 0)
        if first > second:
            first = second = first + (second - first) * (into / (into + out) if into else 0.0)
        cost[t, 0], cost[t, 1] = first, second
        cost[t, 2] = (below_knee + lane.wear_cost) * charge_loss

        if lane.decay_per_hour and hours[t] != kept_for_hours:
            kept, kept_for_hours = np.exp(-lane.decay_per_hour * hours[t]), hours[t]
        highest = min(highest * kept + edges[t, 3], lane.ceiling_mwh)
        retention[t], floor[t] = kept, min(highest, lane.floor_mwh)
