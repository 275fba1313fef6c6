"""Ding's scenarios (27), controllers (Fig. 2) and settlement for an hourly day, in plain Python.

Also the best plan that counts likely energy, from a list of offers.
"""

import math
import statistics

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

NORMAL = statistics.NormalDist()


def wind_day(rng, quantiles_mw, rho):
    """`quantiles_mw` has a list of evenly spaced quantiles for each hour."""
    day, score = [], rng.gauss(0, 1)
    for table in quantiles_mw:
        score = rho * score + math.sqrt(1 - rho**2) * rng.gauss(0, 1)
        place = NORMAL.cdf(score) * (len(table) - 1)
        piece = min(int(place), len(table) - 2)
        day.append(table[piece] + (place - piece) * (table[piece + 1] - table[piece]))
    return day


def operate(battery, prices, offers, wind_mw):
    """The profit, and the last level. Each hour has three prices, and a bid with two reserves."""
    floor, ceiling = battery.soc_min * battery.energy_mwh, battery.soc_max * battery.energy_mwh
    profit, level = 0.0, battery.soc_initial * battery.energy_mwh
    for (spot, up, down), (bid, to_charge, to_discharge), wind in zip(
        prices, offers, wind_mw, strict=True
    ):
        if wind > bid:
            charge = min(wind - bid, to_charge, (ceiling - level) / battery.charge_efficiency)
            level += charge * battery.charge_efficiency
            profit += spot * bid + down * (wind - charge - bid)
        else:
            discharge = min(
                bid - wind, to_discharge, (level - floor) * battery.discharge_efficiency
            )
            level -= discharge / battery.discharge_efficiency
            profit += spot * bid - up * (bid - wind - discharge)
    return profit, level


def likely_step(battery, prices, offer, winds_mw):
    """An hour's mean profit and mean change of level, if the battery has room and energy."""
    (spot, up, down), (bid, to_charge, to_discharge) = prices, offer
    charge, discharge = (
        np.clip(winds_mw - bid, 0, to_charge),
        np.clip(bid - winds_mw, 0, to_discharge),
    )
    off = winds_mw - charge + discharge - bid
    move = charge * battery.charge_efficiency - discharge / battery.discharge_efficiency
    return spot * bid + np.mean(np.where(off > 0, down, up) * off), move.mean()


def best_likely_profit(battery, prices, offers_by_hour, winds_by_hour):
    """Each hour mixes its offers of one mode, so that the mean level keeps to the limits."""
    columns = [
        (hour, offer[1] > 0, *likely_step(battery, prices[hour], offer, winds_by_hour[hour]))
        for hour, offers in enumerate(offers_by_hour)
        for offer in offers
    ]
    hour, charges, profit, move = map(np.array, zip(*columns, strict=True))
    hours = np.arange(len(prices))[:, None]
    modes, none = np.eye(len(prices)), np.zeros((len(prices),) * 2)
    shares = np.array([[battery.soc_min], [battery.soc_max]]) - battery.soc_initial
    limits = shares * battery.energy_mwh * (hours.max() > hours.T)
    constraints = [
        LinearConstraint(np.hstack([hour == hours, none]), 1, 1),
        LinearConstraint(np.hstack([(hour == hours) & charges, -modes]), -np.inf, 0),
        LinearConstraint(np.hstack([(hour == hours) & (move < 0), modes]), -np.inf, 1),
        LinearConstraint(np.hstack([(hour <= hours) * move, none]), *limits),
    ]
    is_mode = np.r_[np.zeros(len(profit)), np.ones(len(prices))]
    return -milp(
        np.r_[-profit, none[0]],
        constraints=constraints,
        integrality=is_mode,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    ).fun
