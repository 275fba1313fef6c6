"""Zhu's operation (Fig. 4) and settlement ((43)-(49)) as a plain loop, from given decisions."""

import collections

import numpy as np

from tests.reference.plain_backtest import step_battery
from tests.reference.zhu import regulation_price


def plain_sequential(plant, market, history, trace):
    """Reads bids, offers and schedules from `trace`, and nothing else."""
    names = (
        "bid",
        "up_offer",
        "down_offer",
        "schedule",
        "scheduled_battery",
        "scheduled_curtailed",
    )
    decisions = np.array([getattr(trace, f"{name}_mw").ravel() for name in names]).T
    hours, per_settlement = history.step_minutes / 60, 15 // history.step_minutes
    generation = plant.wind_mw * history.wind + plant.solar_mw * history.solar
    price, totals = regulation_price(history), collections.Counter()
    level = plant.battery.soc_initial * plant.battery.energy_mwh
    for interval in np.arange(len(history)).reshape(-1, per_settlement):
        rows = []
        for k in interval:
            bid, up, down, schedule, planned, planned_spill = decisions[k]
            kept = 0 if plant.curtailment else min(generation[k], plant.export_mw)
            excess = generation[k] + planned - schedule
            used = generation[k] - max(0, min(excess, planned_spill, generation[k] - kept))
            output, level = step_battery(plant.battery, level, schedule - used, hours)
            export = min(used + output, plant.export_mw)
            spot = history.spot_price[k]
            activated = up * (price[k] > spot) - down * (price[k] < spot)
            rows.append((export, schedule, bid + activated))
            totals["spot_revenue"] += bid * history.spot_price[interval].mean() * hours
            totals["regulation_revenue"] += activated * price[k] * hours
            totals["degradation_cost"] += plant.battery.wear_cost * abs(output) * hours
            totals["curtailed_mwh"] += (generation[k] + output - export) * hours
            is_missed = abs(export - schedule) > market.dead_band_mw + 1e-7
            totals["missed_plan_share"] += is_missed / len(history)

        metered, schedule, position = np.mean(rows, axis=0)
        columns = ("spot_price", "up_price", "down_price", "imbalance_price")
        spot, up, down, single = (getattr(history, name)[interval].mean() for name in columns)
        imbalance = (metered - position) / 4
        paid = (
            single if market.imbalance_pricing == "single-price" else (up, down)[int(imbalance > 0)]
        )
        totals["imbalance_revenue"] += imbalance * paid
        special = special_cost(market, metered, schedule, position, spot, up, down)
        totals["special_imbalance_cost"] += special
        totals["penalty_cost"] += market.imbalance_fee * abs(imbalance) + special
    totals["final_stored_mwh"] = level
    revenue = totals["spot_revenue"] + totals["regulation_revenue"] + totals["imbalance_revenue"]
    totals["profit"] = revenue - totals["penalty_cost"] - totals["degradation_cost"]
    return totals


def special_cost(market, m, s, n, spot, up, down):
    """Of a quarter hour with metered power `m`, schedule `s` and position `n`, case by case."""
    s, m = (n if abs(value - n) < 1e-7 else value for value in (s, m))
    excess = np.sign(m - s) * max(abs(m - s) - market.dead_band_mw, 0)
    above, below = spot + market.dead_band_premium, spot - market.dead_band_premium
    cases = [
        (m > s > n, max(down - below, 0)),
        (n > s > m, min(up - above, 0)),
        (s > m >= n, down - above),
        (n >= m > s, up - below),
        (m > n > s, up - down),
        (s > n > m, down - up),
        (m > s == n, max(down - below, up - down)),
        (m < s == n, min(down - up, up - above)),
        (m == s, 0),
    ]
    (price,) = (price for holds, price in cases if holds)
    return excess * 0.25 * price
