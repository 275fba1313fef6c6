"""A trader's decisions from step to step: its continuous orders, and its controller."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.parameters import pytree, static
from hppjax.core.payoff import Knee, Payoff, total_payoff
from hppjax.optimise.chain.value_curve import Curve, Stairs
from hppjax.optimise.merit_order import wanted_export_mw
from hppjax.plant.dynamics import Storage
from hppjax.plant.limits import Limits
from hppjax.strategies.controllers import Moment, Request
from hppjax.strategies.stages import Order, Plan
from hppjax.strategies.trading.costs import around
from hppjax.strategies.trading.orders import plan_of
from hppjax.strategies.trading.valuation import Options


class StoredValue(NamedTuple):
    """What stored energy is worth at the end of a step. Arrays end in `(lanes,)`."""

    curve: Curve
    surviving: Array
    wear_cost: Array  # with the price of a cycle cap

    def best_battery_mw(
        self,
        storage: Storage,
        stored_mwh: Array,
        step: tuple[Payoff, Limits, Array],
        has_quadratic_wear: bool,
    ) -> Array:
        """For a `step` of this payoff, these limits and hours."""
        storage, hours = storage._replace(wear_cost=self.wear_cost), step[-1]
        stairs = Stairs.of(storage, *step, self.surviving, has_quadratic_wear=has_quadratic_wear)
        return storage.battery_mw(stairs.best_move_mwh(self.curve, stored_mwh), hours)


@pytree
class Guidance:
    """For one step: only what is known when it starts."""

    value: StoredValue
    payoff: Payoff  # at the spot price
    deviating: tuple[Knee, ...]  # around a position of zero
    price_surprise: Array | None  # the part of the price that is expected to last
    may_deviate: bool = static(kw_only=False)  # from the position, on purpose


class Quote(NamedTuple):
    """For one interval's continuous order: only what is known when that is placed."""

    value: StoredValue
    payoff: Payoff  # without a price, and with the spread around the position
    limits: Limits
    hours: Array


def continuous_order(
    options: Options, quote: Quote, storage: Storage, stored_mwh: Array, planned_mwh: Array
) -> Order:
    """`planned_mwh` is the throughput of today's orders so far."""
    limits, has_quadratic_wear = quote.limits, options.has_quadratic_wear
    if (cap_mwh := storage.daily_throughput_mwh) is not None:
        left_mwh = jnp.maximum(cap_mwh - planned_mwh, 0)
        limits = limits.with_battery_within(storage.battery_mw(-left_mwh, quote.hours))

    def plan_at(price: Array) -> Plan:
        payoff = quote.payoff._replace(price=price)
        step = payoff, limits, quote.hours
        battery_mw = quote.value.best_battery_mw(storage, stored_mwh, step, has_quadratic_wear)
        return plan_of(payoff, limits, battery_mw)

    return plan_at


def weigh_imbalance(options: Options, moment: Moment) -> Request:
    """Move the battery until a MWh earns what it is worth in store.

    Unless it may deviate, it only ever narrows the imbalance that forecast errors cause.
    """
    guidance, limits, may_deviate = moment.guidance, moment.limits, moment.guidance.may_deviate
    position_mw = moment.plan.export_mw - moment.imbalance_mwh / moment.step_hours
    payoff = total_payoff(guidance.payoff, Payoff(knees=around(position_mw, *guidance.deviating)))
    least_mw, most_mw = moment.window_mw
    if not may_deviate:
        passive_mw = _passive_export_mw(moment)
        ends_mw = jnp.minimum(passive_mw, position_mw), jnp.maximum(passive_mw, position_mw)
        least_mw, most_mw = (jnp.clip(end_mw, least_mw, most_mw) for end_mw in ends_mw)
    is_confined = not may_deviate or moment.plant.ramp_mw_per_hour is not None
    if is_confined:
        output_mw = jnp.maximum(most_mw + limits.auxiliary_mw, limits.least_used_mw)
        limits = dataclasses.replace(limits, output_mw=jnp.minimum(output_mw, limits.output_mw))

    to_battery = payoff
    if guidance.price_surprise is not None:
        to_battery = payoff._replace(price=payoff.price - guidance.price_surprise)
    step = to_battery, limits, jnp.full_like(position_mw, moment.step_hours)
    battery_mw = guidance.value.best_battery_mw(
        moment.storage, moment.stored_mwh, step, options.has_quadratic_wear
    )
    if is_confined:
        uncurtailable_mw = most_mw + limits.auxiliary_mw - limits.least_used_mw
        battery_mw = jnp.clip(battery_mw, moment.battery_mw_for(least_mw), uncurtailable_mw)
        battery_mw = moment.possible_mw(battery_mw)
    wanted_mw = jnp.clip(wanted_export_mw(payoff, limits), least_mw, most_mw)
    export_mw = limits.reachable_export_mw(wanted_mw, battery_mw)
    return Request(battery_mw, limits.curtailed_mw(battery_mw, export_mw))


def _passive_export_mw(moment: Moment) -> Array:
    """If the battery kept its plan, and only what was planned were curtailed."""
    limits, plan = moment.limits, moment.plan
    battery_mw = moment.possible_mw(plan.battery_mw)
    unheld_mw = limits.generation_mw - plan.curtailed_mw + battery_mw - limits.auxiliary_mw
    return limits.reachable_export_mw(unheld_mw, battery_mw)
