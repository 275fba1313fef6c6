"""Bidders that offer the wind's forecast as it is, and give the battery a schedule beside it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import along_steps, transposed
from hppjax.market.settlement import hold, interval_mean
from hppjax.optimise.chain.modes import best_moves, chain_for
from hppjax.optimise.programme.two_stage import Recourse, solve_two_stage
from hppjax.optimise.solvers import Solver
from hppjax.strategies.bidders import Bid, Outlook, Plan, bid_forecast, problem_of


def bid_arbitrage(outlook: Outlook, solver: Solver, has_grid_limit: bool) -> Bid:
    """Ledro (5)-(13), and with the grid limit (28). The plan ends at the level it began."""
    plant, wind_mw = outlook.plant, bid_forecast(outlook).plan.bid_mw
    export_mw = plant.export_mw + (0 if has_grid_limit else plant.battery.power_mw)
    # A plant that may not spill leaves the battery just what the wind's bid does not take.
    beside_wind = dataclasses.replace(plant, curtailment=False, export_mw=export_mw)
    outlook = outlook._replace(plant=beside_wind, generation_mw=wind_mw)
    problem = problem_of(outlook, jnp.zeros_like(export_mw), outlook.midnight_mwh)
    schedule, burns, *_ = solver.solve(problem)
    bid_mw = jnp.minimum(schedule.export_mw, plant.export_mw[:, None])
    plan = Plan(bid_mw, schedule.discharge_mw - schedule.charge_mw, jnp.zeros_like(bid_mw))
    return Bid(plan, schedule.status, schedule.gap, burns, {})


def bid_least_imbalance(outlook: Outlook, solver: Solver) -> Bid:
    """Ledro (14)-(27): the least sum of absolute imbalances, by settlement interval."""
    plant, store = along_steps((outlook.plant, outlook.store))
    bid_mw = bid_forecast(outlook).plan.bid_mw
    assert outlook.outcome_mw is not None
    wind_mw = jnp.minimum(outlook.outcome_mw, plant.export_mw)
    steps = outlook.steps_per_settlement
    by_interval = wind_mw.reshape(len(wind_mw), -1, steps)
    hours = interval_mean(outlook.step_hours, steps) * steps
    # One power for the whole interval, so it must fit each of its steps.
    charge_mw = jnp.minimum(store.power_mw, plant.import_mw + by_interval.min(axis=-1))
    discharge_mw = jnp.minimum(store.power_mw, plant.export_mw - by_interval.max(axis=-1))
    shortage_mw = hold(bid_mw, hours.shape[1] // bid_mw.shape[1]) - by_interval.mean(axis=-1)
    knee_mw = jnp.clip(shortage_mw, -charge_mw, discharge_mw)
    edges_mw = discharge_mw, jnp.maximum(knee_mw, 0), jnp.minimum(knee_mw, 0), -charge_mw
    # MWh of imbalance for each MWh stored: it falls on the way to the knee, and then rises.
    out = jnp.broadcast_to(store.discharge_efficiency, hours.shape)
    into = jnp.broadcast_to(1 / store.charge_efficiency, hours.shape)
    cost = -out, jnp.where(knee_mw > 0, out, -into), into
    initial_mwh = outlook.midnight_mwh
    chain = chain_for(
        outlook.store,
        *transposed((hours, edges_mw, cost)),
        initial_mwh,
        jnp.zeros_like(initial_mwh),
        None,
    )
    has_surplus = (knee_mw < 0).any(axis=1)
    moves = best_moves(
        chain, jnp.zeros(hours.shape, jnp.int8), has_surplus if solver.exact else None
    )
    plan = Plan(bid_mw, store.battery_mw(moves.move_mwh, hours), outlook.outcome_mw - wind_mw)
    # Its gap is in MWh, and so has no place among gaps in money.
    no_gap, no_burning = jnp.zeros_like(moves.gap), jnp.zeros(bid_mw.shape, bool)
    return Bid(plan, moves.status, no_gap, no_burning, {"imbalance_gap_mwh": moves.gap})


def bid_two_stage(outlook: Outlook, solver: Solver, recourse: Recourse, compares: bool) -> Bid:
    """Ledro (33)-(50). If it `compares`, also what the plan for the forecast alone would lose."""
    wind_mw = bid_forecast(outlook).plan.bid_mw
    nothing = jnp.zeros_like(outlook.midnight_mwh)
    problem = problem_of(outlook._replace(generation_mw=wind_mw), nothing, outlook.midnight_mwh)
    rival = bid_arbitrage(
        outlook, Solver("chain", solver.exact, is_chain=True), has_grid_limit=True
    )
    found = solve_two_stage(
        problem, recourse, rival.plan.battery_mw, values_rival=compares, exact=solver.exact
    )
    details: dict[str, Array] = {"expected_battery_profit": found.value}
    if found.rival_value is not None:
        has_recourse = jnp.isfinite(found.rival_value)
        gain = jnp.where(has_recourse, jnp.maximum(found.value - found.rival_value, 0), 0)
        details["value_of_stochastic_solution"] = gain
        details["plans_without_recourse"] = 1 - has_recourse.astype(float)
    plan = Plan(wind_mw + found.battery_mw, found.battery_mw, jnp.zeros_like(wind_mw))
    return Bid(
        plan, found.status, found.gap, found.burns[:, None] & (problem.step_hours > 0), details
    )
