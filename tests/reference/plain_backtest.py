"""The backtest as a plain Python loop over clock times, with no padding and no batching.

Only the day's plan comes from hppjax, and other tests hold that against HiGHS.
"""

import collections
import itertools
import zoneinfo

import numpy as np

import hppjax as hpp
from tests.histories import local_times


def plain_backtest(plant, market, strategy, history):
    hours = history.step_minutes / 60
    times = local_times(history, zoneinfo.ZoneInfo(market.timezone))
    generation = plant.wind_mw * history.wind + plant.solar_mw * history.solar
    forecast = plant.wind_mw * history.wind_forecast + plant.solar_mw * history.solar_forecast
    expected = history.spot_price_forecast, forecast
    if strategy.foresight:
        expected = history.spot_price, generation
    per_settlement = max(1, (market.settlement_minutes or 1) // history.step_minutes)
    per_bid = max(per_settlement, (market.bid_minutes or 1) // history.step_minutes)

    totals = collections.Counter()
    level = estimate = plant.battery.soc_initial * plant.battery.energy_mwh
    for _, day in itertools.groupby(range(len(times)), key=lambda step: times[step].date()):
        day = list(day)
        price, power = (series[day].reshape(-1, per_bid).mean(axis=1) for series in expected)
        plan = _plan(plant, strategy, price, power, per_bid * hours, estimate)
        estimate, gate_is_open = level, True
        for first in range(0, len(day), per_settlement):
            bid, planned, planned_spill = (series[first // per_bid] for series in plan)
            interval, imbalance = day[first : first + per_settlement], 0.0
            for step in interval:
                target = min(max(bid - imbalance / hours, -plant.import_mw), plant.export_mw)
                kept = 0 if plant.curtailment else min(generation[step], plant.export_mw)
                excess = generation[step] + planned - target
                used = generation[step] - max(
                    0, min(excess, planned_spill, generation[step] - kept)
                )
                asked = 0 if strategy.kind == "no-battery" else target - used
                output, level = step_battery(plant.battery, level, asked, hours)
                export = min(used + output, plant.export_mw)
                imbalance += (export - bid) * hours

                ends_at = times[step].hour + times[step].minute / 60 + hours
                gate_is_open &= ends_at <= market.gate_closure_hour + 1e-9
                estimate = (
                    level
                    if gate_is_open
                    else step_battery(plant.battery, estimate, planned, hours)[1]
                )
                totals["delivered_mwh"] += export * hours
                totals["curtailed_mwh"] += (generation[step] + output - export) * hours
                totals["degradation_cost"] += plant.battery.wear_cost * abs(output) * hours
            _settle(totals, market, history, interval, bid * hours * len(interval), imbalance)
    totals["final_stored_mwh"] = level
    totals["profit"] = totals["spot_revenue"] + totals["imbalance_revenue"]
    totals["profit"] -= totals["penalty_cost"] + totals["degradation_cost"]
    return totals


def _plan(plant, strategy, price, power, hours, level):
    if strategy.kind != "day-ahead":
        return np.minimum(power, plant.export_mw), 0 * power, 0 * power
    end = {"end_soc": strategy.end_soc, "end_value": strategy.end_value}
    best = hpp.solve_dispatch(
        plant, price, power, step_hours=hours, initial_mwh=max(level, 0), **end
    )
    return np.array([best.export_mw, best.discharge_mw - best.charge_mw, best.curtailed_mw])


def step_battery(battery, level, asked, hours):
    level *= (1 - battery.leakage_per_hour) ** hours
    if asked > 0:
        spare = max(level - battery.soc_min * battery.energy_mwh, 0)
        output = min(asked, battery.power_mw, spare * battery.discharge_efficiency / hours)
        return output, level - output * hours / battery.discharge_efficiency
    room = battery.soc_max * battery.energy_mwh - level
    intake = min(-asked, battery.power_mw, room / battery.charge_efficiency / hours)
    return -intake, level + intake * hours * battery.charge_efficiency


def _settle(totals, market, history, interval, sold, imbalance):
    if market.bid_minutes is None:
        sold, imbalance = sold + imbalance, 0
    price = history.down_price if imbalance > 0 else history.up_price
    if market.imbalance_pricing == "single-price":
        price = history.imbalance_price
    totals["spot_revenue"] += sold * history.spot_price[interval].mean()
    totals["imbalance_revenue"] += imbalance * price[interval].mean()
    totals["penalty_cost"] += market.imbalance_fee * abs(imbalance)
    totals["surplus_mwh"] += max(imbalance, 0)
    totals["shortage_mwh"] += max(-imbalance, 0)
