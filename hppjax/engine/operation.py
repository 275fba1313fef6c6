"""One delivery day, step by step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import transposed
from hppjax.market.settlement import Intervals
from hppjax.plant.assets import Battery, Plant
from hppjax.plant.dynamics import (
    Flows,
    LastExport,
    Store,
    daily_throughput_mwh,
    export_window_mw,
    spilled_into,
    step_battery,
    step_plant,
)
from hppjax.runtime.checkpoints import recomputed
from hppjax.strategies.bidders import Plan
from hppjax.strategies.controllers import Moment, Request


class Levels(NamedTuple):
    """What carries over midnight. The exports are followed only under a ramp limit."""

    stored_mwh: Array
    # Das (9): the true level until gate closure, and from there what the running plan makes of it.
    estimated_mwh: Array
    last_export: LastExport
    last_bid: LastExport
    last_generation_mw: Array  # followed only by a strategy that plans during the day

    @classmethod
    def at_start(cls, battery: Battery) -> "Levels":
        initial_mwh = battery.soc_initial * battery.energy_mwh
        nothing = jnp.zeros_like(initial_mwh)
        unknown = LastExport(nothing, nothing.astype(bool))
        return cls(initial_mwh, initial_mwh, unknown, unknown, nothing)

    def within(self, ceiling_mwh: Array) -> "Levels":
        stored_mwh, estimated_mwh = (jnp.where(v > ceiling_mwh, ceiling_mwh, v) for v in self[:2])
        return self._replace(stored_mwh=stored_mwh, estimated_mwh=estimated_mwh)


class State(NamedTuple):
    levels: Levels
    imbalance_mwh: Array  # against the bid, in this settlement interval
    throughput_mwh: Array  # today, as is the next
    ramp_excess_mwh: Array

    @classmethod
    def at_midnight(cls, levels: Levels) -> "State":
        nothing = jnp.zeros_like(levels.stored_mwh)
        return cls(levels._replace(estimated_mwh=levels.stored_mwh), nothing, nothing, nothing)


class Step(NamedTuple):
    """One step, or a day of them along the first axis. The last three are alike in all lanes."""

    plan: Plan
    spot_price: Array
    generation_mw: Array
    hours: Array
    is_before_gate: Array
    opens_interval: Array


class Traded(NamedTuple):
    """What changed after the bid, `(lanes, steps)`."""

    schedule_mw: Array
    scheduled_battery_mw: Array
    scheduled_curtailed_mw: Array
    up_offer_mw: Array
    down_offer_mw: Array
    regulation_mw: Array


class Operated(NamedTuple):
    levels: Levels  # at midnight
    flows: Flows  # (lanes, steps)
    ramp_excess_mwh: Array
    traded: Traded | None = None
    gap: Array | None = None  # of the plans made during the day


class Operator(NamedTuple):
    """A controller, and the plant that meets its requests as far as it can."""

    control: Callable[[Moment], Request]
    plant: Plant
    store: Store
    intervals: Intervals

    def run_day(self, levels: Levels, steps: Step) -> Operated:
        last, flows = lax.scan(
            recomputed(lambda state, step: self.run_step(state, step, step.plan)),
            State.at_midnight(levels),
            steps,
        )
        return Operated(last.levels, transposed(flows), last.ramp_excess_mwh)

    def run_step(self, state: State, step: Step, latest: Plan) -> tuple[State, Flows]:
        """`latest` is the plan that the controller gets."""
        control, plant, store, intervals = self
        levels, imbalance_mwh, throughput_mwh, excess_mwh = state
        plan, spot_price, generation_mw, hours, is_before_gate, opens_interval = step
        if intervals.steps_per_settlement == 1:
            imbalance_mwh = jnp.zeros_like(imbalance_mwh)
        imbalance_mwh = jnp.where(opens_interval, 0, imbalance_mwh)
        window_mw = export_window_mw(plant, levels.last_export, hours)
        present = (latest, spot_price, generation_mw, imbalance_mwh, intervals.step_minutes / 60)
        request_mw, spill_mw = control(Moment(plant, store, levels.stored_mwh, *present, window_mw))
        has_cap = plant.battery.max_cycles_per_day is not None
        if has_cap:
            left_mwh = jnp.maximum(daily_throughput_mwh(plant.battery) - throughput_mwh, 0)
            most_mw = store.battery_mw(left_mwh, hours), store.battery_mw(-left_mwh, hours)
            request_mw = jnp.clip(request_mw, *most_mw)
        flows = step_plant(
            plant, store, levels.stored_mwh, generation_mw, request_mw, spill_mw, hours
        )
        if has_cap:
            throughput_mwh += jnp.abs(store.move_mwh(flows.battery_mw, hours))
        if plant.ramp_mw_per_hour is not None:
            flows = spilled_into(window_mw, flows, plant, generation_mw)
            excess_mwh += jnp.abs(flows.export_mw - jnp.clip(flows.export_mw, *window_mw)) * hours
            levels = levels._replace(
                last_export=levels.last_export.then(flows.export_mw, hours),
                last_bid=levels.last_bid.then(plan.bid_mw, hours),
            )
        _, planned_mwh = step_battery(store, levels.estimated_mwh, plan.battery_mw, hours)
        levels = levels._replace(
            stored_mwh=flows.stored_mwh,
            estimated_mwh=jnp.where(is_before_gate, flows.stored_mwh, planned_mwh),
        )
        imbalance_mwh += (flows.export_mw - plan.bid_mw) * hours
        return State(levels, imbalance_mwh, throughput_mwh, excess_mwh), flows
