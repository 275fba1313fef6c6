"""Bidders: from what is known at gate closure to a plan for the next day."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.status import Status
from hppjax.optimise.problem import Problem
from hppjax.optimise.solvers import Solver
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import LastExport, Store


class Outlook(NamedTuple):
    """All that a bidder may know. Series are `(lanes, bid intervals)`."""

    plant: Plant
    store: Store
    price: Array
    up_price: Array  # as expected, with the market's fee
    down_price: Array
    generation_mw: Array
    wind: Array  # its part of that, as a share of capacity
    solar_mw: Array
    interval_hours: Array
    opens_day: Array
    midnight_mwh: Array  # (lanes,): an estimate
    last_bid: LastExport
    step_hours: Array  # (lanes, steps of the data), like the next
    outcome_mw: Array | None  # only with hindsight
    steps_per_settlement: int
    scenario: Array  # (lanes,): with the number of the plan's first day, for random draws
    day: Array
    knowledge: Any  # what the strategy made ready


class Plan(NamedTuple):
    """A day's bid, and how the bidder means to meet it. Time is the last axis."""

    bid_mw: Array
    battery_mw: Array
    curtailed_mw: Array
    sell_from_price: Array | None = None


class Bid(NamedTuple):
    plan: Plan
    status: Array  # (lanes,), like the gap
    gap: Array
    burns: Array  # (lanes, bid intervals): where the relaxation was not enough
    details: dict[str, Array]  # (lanes,) each, for `Result.details`


def unsolved_bid(plan: Plan, outlook: Outlook, details: dict[str, Array] | None = None) -> Bid:
    """For a plan that comes from no solver that could fail or leave a gap."""
    lanes = len(outlook.price)
    status = jnp.full(lanes, Status.OPTIMAL.value, jnp.int32)
    return Bid(plan, status, jnp.zeros(lanes), jnp.zeros(outlook.price.shape, bool), details or {})


def bid_forecast(outlook: Outlook) -> Bid:
    """Offer the forecast generation at any price, up to the export limit."""
    bid_mw = jnp.minimum(outlook.generation_mw, outlook.plant.export_mw[:, None])
    nothing = jnp.zeros_like(bid_mw)
    return unsolved_bid(Plan(bid_mw, nothing, nothing), outlook)


def bid_optimum(outlook: Outlook, solver: Solver, end_value: Array, end_soc: Array | None) -> Bid:
    """Offer the schedule that is best if the forecasts come true (Das (1)-(13); Zhu (11)-(20))."""
    goal_mwh = None if end_soc is None else end_soc * outlook.plant.battery.energy_mwh
    schedule, burns, *_ = solver.solve(problem_of(outlook, end_value, goal_mwh))
    battery_mw = schedule.discharge_mw - schedule.charge_mw
    plan = Plan(schedule.export_mw, battery_mw, schedule.curtailed_mw)
    return Bid(plan, schedule.status, schedule.gap, burns, {})


def problem_of(outlook: Outlook, end_value: Array, goal_mwh: Array | None) -> Problem:
    return Problem(
        plant=outlook.plant,
        store=outlook.store,
        price=outlook.price,
        generation_mw=outlook.generation_mw,
        step_hours=outlook.interval_hours,
        opens_day=outlook.opens_day,
        last_export=outlook.last_bid,
        initial_mwh=outlook.midnight_mwh,
        end_value=end_value,
        goal_mwh=goal_mwh,
    )
