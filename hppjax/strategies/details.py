"""What a day's operation shows about the battery and the connection (Ledro, Tables 2 to 4)."""

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import along_steps
from hppjax.market.intervals import interval_mean
from hppjax.market.product import Delivery, Totals
from hppjax.plant.dynamics import Flows, Storage
from hppjax.plant.limits import Limits


def overplanting_details(day: Delivery, flows: Flows, limits: Limits, storage: Storage) -> Totals:
    storage, hours, battery_mw = along_steps(storage), day.step_hours, flows.battery_mw
    size_mw = limits.output_mw.max(axis=-1, keepdims=True) + storage.power_mw
    rounding_mw = float(jnp.finfo(hours.dtype).eps) ** 0.6 * size_mw
    excess_mw = jnp.maximum(limits.generation_mw + battery_mw - limits.output_mw, 0)
    sales = day.series["spot_price"] * battery_mw
    by_step = {
        "battery_profit": (sales - storage.wear_per_hour(battery_mw)) * hours,
        "overproduction_hours": jnp.where(excess_mw > rounding_mw, hours, 0),
        "overproduction_mwh": excess_mw * hours,
    } | _imbalance_cases(day, rounding_mw)
    return {name: values.sum(axis=-1) for name, values in by_step.items()}


def _imbalance_cases(day: Delivery, rounding_mw: Array) -> dict[str, Array]:
    """A long system has an imbalance price below spot, and a short one above."""
    steps = day.intervals.steps_per_settlement
    hours = interval_mean(day.step_hours, steps) * steps
    surplus_mw = interval_mean(day.export_mw - day.bid_mw, steps)
    premium = interval_mean(day.series["imbalance_price"] - day.series["spot_price"], steps)
    cases = {}
    for plant, off_mw in (("long", surplus_mw), ("short", -surplus_mw)):
        for system, is_so in (("long", premium < 0), ("short", premium > 0)):
            case_hours = jnp.where(is_so & (off_mw > rounding_mw), hours, 0)
            cases[f"{plant}_in_{system}_system_hours"] = case_hours
            cases[f"{plant}_in_{system}_system_mwh"] = case_hours * off_mw
    return cases
