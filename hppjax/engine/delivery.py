"""A day's delivery: run the plant on a bid, settle it, and add up what happened."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import along_steps, transposed
from hppjax.core.status import Status
from hppjax.data.persistence import before_gate
from hppjax.engine.bidding import day_hours, generation_mw
from hppjax.engine.design import Design
from hppjax.engine.intraday import operate_in_stages
from hppjax.engine.operation import Levels, Operated, Operator, Step, Traded
from hppjax.market.dead_band import dead_band_totals
from hppjax.market.settlement import Intervals, Prices, settle
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Store, wear_cost
from hppjax.scenarios.source import Date, Series
from hppjax.strategies.bidders import Bid
from hppjax.strategies.details import Delivery

_ENERGIES = {
    "generated_mwh": "generation_mw",
    "delivered_mwh": "export_mw",
    "curtailed_mwh": "curtailed_mw",
    "charged_mwh": "charge_mw",
    "discharged_mwh": "discharge_mw",
}


class Delivered(NamedTuple):
    """`totals` and `steps` are keyed by the fields of `Result` and `Trace`, and by details."""

    levels: Levels
    day: Delivery
    is_before_gate: Array
    totals: dict[str, Array]
    steps: dict[str, Array]


def deliver(
    design: Design,
    aged: tuple[Plant, Store],
    intervals: Intervals,
    levels: Levels,
    series: Series,
    date: Date,
    bid: Bid,
) -> Delivered:
    """The plant runs and plans as it has `aged`, and pays the costs of `design`."""
    plant, market, strategy, degradation = design
    hours = day_hours(date, intervals)
    generated_mw = generation_mw(plant, series.wind, series.solar)
    gate_hour = market.gate_closure_hour[0]
    is_before_gate = before_gate(date.clock_step, intervals.step_minutes, gate_hour)
    opens_interval = jnp.arange(len(hours)) % intervals.steps_per_settlement == 0
    by_lane = transposed((bid.plan, series.spot_price, generated_mw))
    steps = Step(*by_lane, hours, is_before_gate, opens_interval)
    operator, stages = Operator(strategy._control, *aged, intervals), strategy._stages
    if stages and stages.plans_again:
        done = operate_in_stages(operator, design, levels, steps, series, date.number)
    else:
        done = operator.run_day(levels, steps)

    bid_mw = bid.plan.bid_mw
    if strategy._plans_once and degradation is not None:  # it sells what the faded battery gives
        bid_mw = done.flows.export_mw
    if stages and done.traded is None:
        done = done._replace(traded=Traded(*bid.plan[:3], *[jnp.zeros_like(bid_mw)] * 3))
    prices = Prices(series.spot_price, series.up_price, series.down_price, series.imbalance_price)
    step_hours = jnp.broadcast_to(hours, bid_mw.shape)
    day = Delivery(plant, intervals, prices, step_hours, generated_mw, bid_mw, done.flows)
    kept = _steps(day, done.traded)
    totals = {total: jnp.sum(kept[mw] * step_hours, axis=-1) for total, mw in _ENERGIES.items()}
    totals["price_hours"] = jnp.sum(series.spot_price * step_hours, axis=-1)
    totals |= _money(design, day, done.traded) | _solves(bid, done)
    totals |= {"ramp_excess_mwh": done.ramp_excess_mwh} | bid.details | strategy._details(day)
    return Delivered(done.levels, day, is_before_gate, totals, kept)


def _money(design: Design, day: Delivery, traded: Traded | None) -> dict[str, Array]:
    rules = design.market, day.intervals, day.prices
    export_mw, hours = day.flows.export_mw, day.step_hours
    regulation_mw = None if traded is None else traded.regulation_mw
    totals = settle(*rules, day.bid_mw, export_mw, hours, regulation_mw)
    wear = wear_cost(along_steps(day.plant.battery), day.flows.battery_mw, hours)
    totals["degradation_cost"] = wear.sum(axis=-1)
    position_mw = schedule_mw = day.bid_mw
    if traded is not None:
        position_mw, schedule_mw = day.bid_mw + traded.regulation_mw, traded.schedule_mw
        for way, sign in (("up", 1), ("down", -1)):
            activated_mw = jnp.maximum(sign * traded.regulation_mw, 0)
            totals[f"{way}_regulation_mwh"] = jnp.sum(activated_mw * hours, axis=-1)
    if design.market.dead_band_mw is not None:
        totals |= dead_band_totals(*rules, position_mw, schedule_mw, export_mw, hours)
        totals["penalty_cost"] += totals["special_imbalance_cost"]
    return totals


def _solves(bid: Bid, done: Operated) -> dict[str, Array]:
    gap, status = bid.gap, bid.status
    if done.gap is not None:
        gap = jnp.maximum(gap, done.gap)
        status = jnp.maximum(status, (done.gap > 0).astype(jnp.int32) * Status.FEASIBLE.value)
    branching_days = bid.burns.any(axis=-1).astype(jnp.int32)
    return {"branching_days": branching_days, "max_gap": gap, "status": status}


def _steps(day: Delivery, traded: Traded | None) -> dict[str, Array]:
    return {
        "spot_price": day.prices.spot,
        "generation_mw": day.generation_mw,
        "bid_mw": day.bid_mw,
        "export_mw": day.flows.export_mw,
        "charge_mw": day.flows.charge_mw,
        "discharge_mw": day.flows.discharge_mw,
        "curtailed_mw": day.flows.curtailed_mw,
        "stored_mwh": day.flows.stored_mwh,
    } | ({} if traded is None else traded._asdict())
