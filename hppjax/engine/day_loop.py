"""The day loop: draw, bid, operate, settle, and carry the level on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.battery.dynamics import Flows, Store, wear_cost
from hppjax.dispatch.solvers import Solver
from hppjax.engine.operation import Levels, operate
from hppjax.lanes import along_steps, ratio
from hppjax.market.rules import Market
from hppjax.market.settlement import Intervals, Prices, hold, interval_mean, settle
from hppjax.plant import Plant
from hppjax.scenarios.forecasts import before_gate
from hppjax.scenarios.source import Date, Series, Source
from hppjax.strategies.bidders import Bid, Outlook
from hppjax.strategies.named import Strategy


class Design(NamedTuple):
    """What a user may batch. In the loop, every leaf is `(lanes,)`."""

    plant: Plant
    market: Market
    strategy: Strategy


class Structure(NamedTuple):
    """What a compiled loop is specialised to."""

    intervals: Intervals
    solver: Solver
    keeps_steps: bool = False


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
    def run_day(carry: _Carry, date: Date) -> tuple[_Carry, dict[str, Array], dict[str, Array]]:
        scenario_state, series = source.draw(carry.scenario_state, date)
        levels, totals, steps = _trade_day(design, store, structure, carry.levels, series, date)
        return _Carry(scenario_state, levels), totals, steps if structure.keeps_steps else {}

    def add_day(state: tuple[_Carry, Any], date: Date) -> tuple[tuple[_Carry, Any], Any]:
        carry, today, steps = run_day(state[0], date)
        totals = {name: _COMBINE.get(name, jnp.add)(state[1][name], today[name]) for name in today}
        return (carry, totals), steps

    initial_mwh = battery.soc_initial * battery.energy_mwh
    first = _Carry(source.start(scenario), Levels(initial_mwh, initial_mwh))
    shapes = jax.eval_shape(run_day, first, jax.tree.map(lambda column: column[0], dates))[1]
    (last, totals), steps = lax.scan(add_day, (first, jax.tree.map(jnp.zeros_like, shapes)), dates)

    moved_mwh = totals["charged_mwh"] * battery.charge_efficiency
    moved_mwh += totals["discharged_mwh"] / battery.discharge_efficiency
    totals["cycles"] = ratio(moved_mwh, 2 * battery.energy_mwh)
    totals["final_stored_mwh"] = last.levels.stored_mwh
    totals["regulation_revenue"] = jnp.zeros_like(moved_mwh)  # no strategy offers regulation
    return totals, steps


_COMBINE = {"status": jnp.maximum, "max_gap": jnp.maximum}


def _trade_day(
    design: Design, store: Store, structure: Structure, levels: Levels, series: Series, date: Date
) -> tuple[Levels, dict[str, Array], dict[str, Array]]:
    plant, market, strategy = design
    intervals = structure.intervals
    day_hours = date.is_real.astype(float) * (intervals.step_minutes / 60)
    step_hours = jnp.broadcast_to(day_hours, series.wind.shape)
    generation_mw = _generation_mw(plant, series.wind, series.solar)

    bid = _bid(design, store, structure, series, step_hours, levels.estimated_mwh)
    plan = jax.tree.map(lambda planned: hold(planned, intervals.steps_per_bid), bid.plan)
    is_before_gate = before_gate(
        date.clock_step, intervals.step_minutes, market.gate_closure_hour[0]
    )
    levels, flows = operate(
        strategy._control,
        plant,
        store,
        intervals,
        levels.stored_mwh,
        plan,
        generation_mw,
        day_hours,
        is_before_gate,
    )
    prices = Prices(series.spot_price, series.up_price, series.down_price, series.imbalance_price)
    money = settle(market, intervals, prices, plan.bid_mw, flows.export_mw, step_hours)

    steps = _steps(series.spot_price, generation_mw, plan.bid_mw, flows)
    wear = wear_cost(along_steps(plant.battery), flows.battery_mw, step_hours)
    totals = money._asdict() | {
        total: jnp.sum(steps[power] * step_hours, axis=-1) for total, power in _ENERGIES.items()
    }
    totals |= {"degradation_cost": wear.sum(axis=-1), "status": bid.status, "max_gap": bid.gap}
    return levels, totals, steps


_ENERGIES = {
    "generated_mwh": "generation_mw",
    "delivered_mwh": "export_mw",
    "curtailed_mwh": "curtailed_mw",
    "charged_mwh": "charge_mw",
    "discharged_mwh": "discharge_mw",
}


def _generation_mw(plant: Plant, wind: Array, solar: Array | None) -> Array:
    wind_mw = plant.wind_mw[:, None] * wind
    return wind_mw if solar is None else wind_mw + plant.solar_mw[:, None] * solar


def _bid(
    design: Design,
    store: Store,
    structure: Structure,
    series: Series,
    step_hours: Array,
    midnight_mwh: Array,
) -> Bid:
    """The one place where a day's data reaches a bidder: forecasts, unless it has foresight."""
    if design.strategy.foresight:
        price, wind, solar = series.spot_price, series.wind, series.solar
    else:
        price, wind, solar = series.spot_price_forecast, series.wind_forecast, series.solar_forecast
    steps = structure.intervals.steps_per_bid
    outlook = Outlook(
        plant=design.plant,
        store=store,
        price=interval_mean(price, steps),
        generation_mw=interval_mean(_generation_mw(design.plant, wind, solar), steps),
        interval_hours=interval_mean(step_hours, steps) * steps,
        midnight_mwh=midnight_mwh,
    )
    return design.strategy._bid(outlook, structure.solver)


def _steps(
    spot_price: Array, generation_mw: Array, bid_mw: Array, flows: Flows
) -> dict[str, Array]:
    return {
        "spot_price": spot_price,
        "generation_mw": generation_mw,
        "bid_mw": bid_mw,
        "export_mw": flows.export_mw,
        "charge_mw": flows.charge_mw,
        "discharge_mw": flows.discharge_mw,
        "curtailed_mw": flows.curtailed_mw,
        "stored_mwh": flows.stored_mwh,
    }
