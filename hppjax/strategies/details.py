"""What a day's operation shows about the battery and the connection (Ledro, Tables 2 to 4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import along_steps
from hppjax.market.settlement import Intervals, Prices, interval_mean
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Flows, wear_cost


class Delivery(NamedTuple):
    """A day as it went. Series are `(lanes, steps)`."""

    plant: Plant
    intervals: Intervals
    prices: Prices
    step_hours: Array
    generation_mw: Array
    bid_mw: Array
    flows: Flows


def overplanting_details(day: Delivery) -> dict[str, Array]:
    plant, hours, battery_mw = along_steps(day.plant), day.step_hours, day.flows.battery_mw
    size_mw = plant.export_mw + plant.battery.power_mw
    rounding_mw = float(jnp.finfo(hours.dtype).eps) ** 0.6 * size_mw
    excess_mw = jnp.maximum(day.generation_mw + battery_mw - plant.export_mw, 0)
    sales = day.prices.spot * battery_mw * hours
    by_step = {
        "battery_profit": sales - wear_cost(plant.battery, battery_mw, hours),
        "overproduction_hours": jnp.where(excess_mw > rounding_mw, hours, 0),
        "overproduction_mwh": excess_mw * hours,
    } | _imbalance_cases(day, rounding_mw)
    return {name: values.sum(axis=-1) for name, values in by_step.items()}


def _imbalance_cases(day: Delivery, rounding_mw: Array) -> dict[str, Array]:
    """A long system has an imbalance price below spot, and a short one above."""
    steps = day.intervals.steps_per_settlement
    hours = interval_mean(day.step_hours, steps) * steps
    surplus_mw = interval_mean(day.flows.export_mw - day.bid_mw, steps)
    premium = interval_mean(day.prices.imbalance - day.prices.spot, steps)
    cases = {}
    for plant, off_mw in (("long", surplus_mw), ("short", -surplus_mw)):
        for system, is_so in (("long", premium < 0), ("short", premium > 0)):
            case_hours = jnp.where(is_so & (off_mw > rounding_mw), hours, 0)
            cases[f"{plant}_in_{system}_system_hours"] = case_hours
            cases[f"{plant}_in_{system}_system_mwh"] = case_hours * off_mw
    return cases
