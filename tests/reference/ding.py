"""Ding's scenarios (27), controllers (Fig. 2) and settlement for an hourly day, in plain Python."""

import math
import statistics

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
