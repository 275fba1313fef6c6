"""The day loop: draw, bid, operate, settle, and carry the level on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.battery.dynamics import Flows, Store, wear_cost
from hppjax.engine.bidding import bid_for_day, day_hours, generation_mw, plan_whole_period
from hppjax.engine.design import Design, Structure
from hppjax.engine.operation import Levels, operate
from hppjax.lanes import along_steps, ratio
from hppjax.market.settlement import Prices, settle
from hppjax.scenarios.forecasts import before_gate
from hppjax.scenarios.source import Date, Series, Source
from hppjax.strategies.bidders import Bid


class _Carry(NamedTuple):
    scenario_state: Any
    levels: Levels


def run_days(
    design: Design, source: Source, dates: Date, scenario: Array, *, structure: Structure
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Backtest each lane. Returns totals `(lanes,)` and, if kept, steps `(days, lanes, slots)`.

    They are keyed by the fields of `Result` and of `Trace`.
    """
    battery = design.plant.battery
    store = Store.of(battery)

    # Checkpointed, so that a gradient keeps one level a day and not every step of every solve.
    @jax.checkpoint
    def run_day(carry: _Carry, date: Date, bid: Bid | None) -> tuple[_Carry, Any, Any]:
        scenario_state, series = source.draw(carry.scenario_state, date)
        if bid is None:
            bid = bid_for_day(design, store, structure, carry.levels, series, date)
        levels, totals, steps = _deliver(design, store, structure, carry.levels, series, date, bid)
        return _Carry(scenario_state, levels), totals, steps if structure.keeps_steps else {}

    def add_day(state: tuple[_Carry, Any], day: tuple) -> tuple[tuple[_Carry, Any], Any]:
        carry, today, steps = run_day(state[0], *day)
        totals = {name: _COMBINE.get(name, jnp.add)(state[1][name], today[name]) for name in today}
        return (carry, totals), steps

    first = _Carry(source.start(scenario), Levels.at_start(battery))
    days: tuple[Date, Bid | None] = dates, None
    if design.strategy._plans_once:
        series = lax.scan(source.draw, first.scenario_state, dates)[1]
        days = dates, plan_whole_period(design, store, structure, first.levels, series, dates)
    shapes = jax.eval_shape(run_day, first, *jax.tree.map(lambda column: column[0], days))[1]
    (last, totals), steps = lax.scan(add_day, (first, jax.tree.map(jnp.zeros_like, shapes)), days)

    moved_mwh = totals["charged_mwh"] * battery.charge_efficiency
    moved_mwh += totals["discharged_mwh"] / battery.discharge_efficiency
    totals["cycles"] = ratio(moved_mwh, 2 * battery.energy_mwh)
    totals["final_stored_mwh"] = last.levels.stored_mwh
    totals["regulation_revenue"] = jnp.zeros_like(moved_mwh)  # no strategy offers regulation
    return totals, steps


_COMBINE = {"status": jnp.maximum, "max_gap": jnp.maximum}


def _deliver(
    design: Design,
    store: Store,
    structure: Structure,
    levels: Levels,
    series: Series,
    date: Date,
    bid: Bid,
) -> tuple[Levels, dict[str, Array], dict[str, Array]]:
    plant, market, strategy = design
    intervals, plan = structure.intervals, bid.plan
    step_hours = jnp.broadcast_to(day_hours(date, intervals), series.wind.shape)
    generated_mw = generation_mw(plant, series.wind, series.solar)
    is_before_gate = before_gate(
        date.clock_step, intervals.step_minutes, market.gate_closure_hour[0]
    )
    levels, flows, ramp_excess_mwh = operate(
        strategy._control,
        plant,
        store,
        intervals,
        levels,
        plan,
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
    return levels, totals, steps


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
