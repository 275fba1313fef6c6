"""The day loop: draw, bid, operate, settle, and carry the level on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.battery.dynamics import Flows, Store, wear_cost
from hppjax.engine.bidding import Bidder, day_hours, generation_mw
from hppjax.engine.design import Design, Structure
from hppjax.engine.operation import Levels, operate
from hppjax.engine.spreads import Spreads
from hppjax.lanes import along_steps, ratio
from hppjax.market.settlement import Prices, settle
from hppjax.scenarios.forecasts import before_gate
from hppjax.scenarios.source import Date, Series, Source
from hppjax.strategies.base import Strategy
from hppjax.strategies.bidders import Bid
from hppjax.strategies.details import Delivery


class Job(NamedTuple):
    design: Design
    source: Source
    dates: Date
    knowledge: Any  # what the strategy made ready
    common_bid: Bid | None = None  # of a single day, if it is the same in every scenario


class _Carry(NamedTuple):
    scenario_state: Any
    levels: Levels
    spreads: Spreads | None


def first_bid(job: Job, scenario: Array, *, structure: Structure) -> Bid:
    bidder, first = _start(job, scenario, structure)
    date = jax.tree.map(lambda column: column[0], job.dates)
    return bidder.for_day(*first[1:], job.source.draw(first.scenario_state, date)[1], date)


def _start(job: Job, scenario: Array, structure: Structure) -> tuple[Bidder, _Carry]:
    battery, memory_days = job.design.plant.battery, job.design.strategy._spread_memory_days
    spreads = None if memory_days is None else Spreads.unknown(len(scenario))
    bidder = Bidder(job.design, Store.of(battery), structure, job.knowledge, scenario)
    return bidder, _Carry(job.source.start(scenario), Levels.at_start(battery), spreads)


def run_days(
    job: Job, scenario: Array, *, structure: Structure
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Backtest each lane. Returns totals `(lanes,)` and, if kept, steps `(days, lanes, slots)`.

    They are keyed by the fields of `Result` and of `Trace`, and by the names of details.
    """
    design, source, dates = job[:3]
    battery, days = design.plant.battery, len(dates.number)
    bidder, first = _start(job, scenario, structure)

    # Checkpointed, so that a gradient keeps one level a day and not every step of every solve.
    @jax.checkpoint
    def run_day(carry: _Carry, date: Date, bid: Bid | None) -> tuple[_Carry, Any, Any]:
        scenario_state, series = source.draw(carry.scenario_state, date)
        if bid is None:
            bid = bidder.for_day(*carry[1:], series, date)
        carry, totals, steps = _deliver(bidder, carry, series, date, bid)
        steps = steps if structure.keeps_steps else {}
        return carry._replace(scenario_state=scenario_state), totals, steps

    def run_block(carry: _Carry, dates: Date) -> tuple[_Carry, Any, Any]:
        series = lax.scan(source.draw, carry.scenario_state, dates)[1]
        return _summed(run_day, carry, dates, bidder.for_days(*carry[1:], series, dates))

    horizon_days = horizon_days_of(design.strategy, days)
    if job.common_bid is not None:
        bids = jax.tree.map(lambda leaf: leaf[None], job.common_bid)
        last, totals, steps = _summed(run_day, first, dates, bids)
    elif horizon_days == 1:
        last, totals, steps = _summed(run_day, first, dates, None)
    elif horizon_days == days:
        last, totals, steps = run_block(first, dates)
    else:
        blocks = _in_blocks(dates, horizon_days)
        last, totals, steps = _summed(jax.checkpoint(run_block), first, blocks)
        steps = {name: v.reshape(-1, *v.shape[2:])[:days] for name, v in steps.items()}

    moved_mwh = totals["charged_mwh"] * battery.charge_efficiency
    moved_mwh += totals["discharged_mwh"] / battery.discharge_efficiency
    totals["cycles"] = ratio(moved_mwh, 2 * battery.energy_mwh)
    totals["final_stored_mwh"] = last.levels.stored_mwh
    totals["regulation_revenue"] = jnp.zeros_like(moved_mwh)  # no strategy offers regulation
    return totals, steps


_COMBINE = {"status": jnp.maximum, "max_gap": jnp.maximum}


def horizon_days_of(strategy: Strategy, days: int) -> int:
    return days if strategy._plans_once else min(strategy._horizon_days, days)


def _summed(run: Callable[..., tuple], first: _Carry, *inputs: Any) -> tuple[_Carry, Any, Any]:
    """Scan `run`, which returns a carry, totals to combine, and steps to stack."""

    def add(state: tuple[_Carry, Any], these: tuple) -> tuple[tuple[_Carry, Any], Any]:
        carry, new, steps = run(state[0], *these)
        totals = {name: _COMBINE.get(name, jnp.add)(state[1][name], new[name]) for name in new}
        return (carry, totals), steps

    shapes = jax.eval_shape(run, first, *jax.tree.map(lambda column: column[0], inputs))[1]
    (last, totals), steps = lax.scan(add, (first, jax.tree.map(jnp.zeros_like, shapes)), inputs)
    return last, totals, steps


def _in_blocks(dates: Date, block_days: int) -> Date:
    """The last block is filled up with days of no length."""
    days = len(dates.number)
    day = np.arange(days + -days % block_days).reshape(-1, block_days)
    blocks = jax.tree.map(lambda column: column[np.minimum(day, days - 1)], dates)
    return blocks._replace(is_real=blocks.is_real & (day < days)[..., None])


def _deliver(
    bidder: Bidder, carry: _Carry, series: Series, date: Date, bid: Bid
) -> tuple[_Carry, dict[str, Array], dict[str, Array]]:
    plant, market, strategy = bidder.design
    intervals, plan = bidder.structure.intervals, bid.plan
    step_hours = jnp.broadcast_to(day_hours(date, intervals), series.wind.shape)
    generated_mw = generation_mw(plant, series.wind, series.solar)
    is_before_gate = before_gate(
        date.clock_step, intervals.step_minutes, market.gate_closure_hour[0]
    )
    levels, flows, ramp_excess_mwh = operate(
        strategy._control,
        plant,
        bidder.store,
        intervals,
        carry.levels,
        plan,
        series.spot_price,
        generated_mw,
        step_hours[0],
        is_before_gate,
    )
    prices = Prices(series.spot_price, series.up_price, series.down_price, series.imbalance_price)
    money = settle(market, intervals, prices, plan.bid_mw, flows.export_mw, step_hours)

    steps = _steps(series.spot_price, generated_mw, plan.bid_mw, flows)
    wear = wear_cost(along_steps(plant.battery), flows.battery_mw, step_hours)
    totals = money._asdict() | {
        total: jnp.sum(steps[power] * step_hours, axis=-1) for total, power in _ENERGIES.items()
    }
    totals |= {
        "degradation_cost": wear.sum(axis=-1),
        "ramp_excess_mwh": ramp_excess_mwh,
        "branching_days": bid.burns.any(axis=-1).astype(jnp.int32),
        "max_gap": bid.gap,
        "status": bid.status,
    }
    day = Delivery(plant, intervals, prices, step_hours, generated_mw, plan.bid_mw, flows)
    memory_days = strategy._spread_memory_days
    spreads = carry.spreads and carry.spreads.after(series, step_hours, is_before_gate, memory_days)
    carry = carry._replace(levels=levels, spreads=spreads)
    return carry, totals | bid.details | strategy._details(day), steps


_ENERGIES = {
    "generated_mwh": "generation_mw",
    "delivered_mwh": "export_mw",
    "curtailed_mwh": "curtailed_mw",
    "charged_mwh": "charge_mw",
    "discharged_mwh": "discharge_mw",
}


def _steps(spot_price: Array, generated_mw: Array, bid_mw: Array, flows: Flows) -> dict[str, Array]:
    return {
        "spot_price": spot_price,
        "generation_mw": generated_mw,
        "bid_mw": bid_mw,
        "export_mw": flows.export_mw,
        "charge_mw": flows.charge_mw,
        "discharge_mw": flows.discharge_mw,
        "curtailed_mw": flows.curtailed_mw,
        "stored_mwh": flows.stored_mwh,
    }
