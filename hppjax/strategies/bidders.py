"""Bidders: from what is known at gate closure to a plan for the next day."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.battery.dynamics import LastExport, Store
from hppjax.dispatch.problem import Problem
from hppjax.dispatch.solvers import Solver
from hppjax.plant import Plant
from hppjax.status import Status


class Outlook(NamedTuple):
    """All that a bidder may know. Series are `(lanes, bid intervals)`."""

    plant: Plant
    store: Store
    price: Array
    generation_mw: Array
    interval_hours: Array
    opens_day: Array
    midnight_mwh: Array  # (lanes,): an estimate
    last_bid: LastExport


class Plan(NamedTuple):
    """A day's bid, and how the bidder means to meet it. Time is the last axis."""

    bid_mw: Array
    battery_mw: Array
    curtailed_mw: Array


class Bid(NamedTuple):
    plan: Plan
    status: Array  # (lanes,), like the gap
    gap: Array
    burns: Array  # (lanes, bid intervals): where the relaxation was not enough


def bid_forecast(outlook: Outlook) -> Bid:
    """Offer the forecast generation at any price, up to the export limit."""
    bid_mw = jnp.minimum(outlook.generation_mw, outlook.plant.export_mw[:, None])
    nothing = jnp.zeros_like(bid_mw)
    status = jnp.full(len(bid_mw), Status.OPTIMAL.value, jnp.int32)
    return Bid(Plan(bid_mw, nothing, nothing), status, nothing[:, 0], nothing.astype(bool))


def bid_optimum(outlook: Outlook, solver: Solver, end_value: Array, end_soc: Array | None) -> Bid:
    """Offer the schedule that is best if the forecasts come true (Das (1)-(13); Zhu (11)-(20))."""
    schedule, burns, *_ = solver.solve(
        Problem(
            plant=outlook.plant,
            store=outlook.store,
            price=outlook.price,
            generation_mw=outlook.generation_mw,
            step_hours=outlook.interval_hours,
            opens_day=outlook.opens_day,
            last_export=outlook.last_bid,
            initial_mwh=outlook.midnight_mwh,
            end_value=end_value,
            goal_mwh=None if end_soc is None else end_soc * outlook.plant.battery.energy_mwh,
        )
    )
    battery_mw = schedule.discharge_mw - schedule.charge_mw
    plan = Plan(schedule.export_mw, battery_mw, schedule.curtailed_mw)
    return Bid(plan, schedule.status, schedule.gap, burns)
