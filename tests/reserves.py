"""Reserve products with no activation and no cap, and histories that have their prices."""

import dataclasses
import functools

import numpy as np

import hppjax as hpp
from tests.histories import local_times, real_file

NEEDS = ("up_power", "down_power", "up_hours", "down_hours")


FCR = ["fcr_n", "fcr_d_up", "fcr_d_down"]


@functools.cache
def dk2_history():
    """The 335 days of the reference values."""
    days = {"start": "2024-02-01", "day_timezone": "Europe/Copenhagen"}
    return hpp.read_history(real_file("dk2_reserves_2023_2024.csv"), **days)


def reference_battery(power_mw, energy_mwh):
    return hpp.Battery(power_mw, energy_mwh, soc_min=0.05, soc_max=0.95, wear_cost=4)


def hybrid_plant(power_mw=20, energy_mwh=40):
    return hpp.Plant(120, 100, reference_battery(power_mw, energy_mwh))


def plain(zone, names):
    """A zone's products as the reference values have them."""
    bare = {"up_activation": 0, "down_activation": 0, "market_share": None}
    own = hpp.Market.preset(zone, reserves=names).reserves
    return [dataclasses.replace(product, **bare) for product in own]


def with_prices(history, market, seed=0, level=25):
    """Random prices, some of them negative, that are the same throughout each block."""
    rng, times, prices = np.random.default_rng(seed), local_times(history), {}
    for product in market.reserves:
        block = block_numbers(times, product.block_hours)
        shape = level * rng.uniform(0.1, 1.5, 24)[[time.hour for time in times]]
        drawn = shape + rng.normal(0, level / 3, len(times))
        prices[f"{product.name}_price"] = drawn[np.searchsorted(block, block)]
    return dataclasses.replace(history, **prices)


def block_numbers(times, block_hours):
    """By the local clock, but an hour that comes twice is two blocks of an hour."""
    if block_hours <= 1:
        return np.array([time.timestamp() // (3600 * block_hours) for time in times], int)
    return np.array([24 * time.toordinal() + time.hour for time in times]) // int(block_hours)


def headroom(market, trace):
    """What the reserves sold need in each step: MW up and down, and MWh up and down."""
    return [
        sum(getattr(own, need) * trace.reserve_mw[own.name] for own in market.reserves)
        for need in NEEDS
    ]
