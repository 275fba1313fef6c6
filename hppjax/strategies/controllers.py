"""Controllers: from the present step to a request, which the plant meets as far as it can."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Store, least_used_mw, step_battery
from hppjax.strategies.bidders import Plan


class Moment(NamedTuple):
    """All that a controller may know. Arrays are `(lanes,)`."""

    plant: Plant
    store: Store
    stored_mwh: Array
    plan: Plan  # for this step
    spot_price: Array
    generation_mw: Array
    imbalance_mwh: Array  # the surplus built up so far in this settlement interval
    step_hours: float
    window_mw: tuple[Array, Array]  # the least and the most export that is allowed


class Request(NamedTuple):
    battery_mw: Array  # net discharge
    curtailed_mw: Array


def stay_idle(moment: Moment) -> Request:
    nothing = jnp.zeros_like(moment.generation_mw)
    return Request(nothing, nothing)


def follow_plan(moment: Moment) -> Request:
    return Request(moment.plan.battery_mw, moment.plan.curtailed_mw)


def track_bid(moment: Moment) -> Request:
    """Steer the settlement interval's mean export towards the bid (Das (14) and Fig. 2).

    Where the plan curtails, spill up to that much before charging beyond the plan.
    """
    plant, plan = moment.plant, moment.plan
    target_mw = plan.bid_mw - moment.imbalance_mwh / moment.step_hours
    target_mw = jnp.clip(target_mw, *moment.window_mw)
    needed_mw = target_mw - moment.generation_mw
    may_spill_mw = moment.generation_mw - least_used_mw(plant, moment.generation_mw)
    spill_mw = jnp.clip(
        plan.battery_mw - needed_mw, 0, jnp.minimum(plan.curtailed_mw, may_spill_mw)
    )
    return Request(needed_mw + spill_mw, spill_mw)


def follow_schedule(moment: Moment) -> Request:
    """Zhu, Fig. 4: as `track_bid`, but what a step missed stays missed."""
    return track_bid(moment._replace(imbalance_mwh=jnp.zeros_like(moment.imbalance_mwh)))


def cover_errors(
    moment: Moment, charge_mw: Array, discharge_mw: Array, connection_mw: Array | None
) -> Request:
    """Track the bid, but only within these reserves (Ding, Fig. 2).

    A battery with a connection of its own gets nothing of what the wind's cannot carry.
    """
    spill_mw = jnp.zeros_like(moment.generation_mw)
    if connection_mw is not None:
        spill_mw = jnp.maximum(moment.generation_mw - moment.plant.export_mw, 0)
        charge_mw, discharge_mw = (jnp.minimum(v, connection_mw) for v in (charge_mw, discharge_mw))
    wanted = track_bid(moment._replace(generation_mw=moment.generation_mw - spill_mw))
    return Request(jnp.clip(wanted.battery_mw, -charge_mw, discharge_mw), spill_mw)


def keep_schedule(moment: Moment) -> Request:
    """The battery does as planned, and the wind gives way at the connection (Ledro 2.4)."""
    battery_mw = _possible_mw(moment, moment.plan.battery_mw)
    excess_mw = moment.generation_mw + battery_mw - moment.plant.export_mw
    return Request(moment.plan.battery_mw, jnp.maximum(excess_mw, 0))


def sell_or_store(moment: Moment) -> Request:
    """Dar (5). What the store cannot take is sold, or at a negative price spilled if it may be."""
    assert moment.plan.sell_from_price is not None
    plant, generation_mw = moment.plant, moment.generation_mw
    spills = (moment.spot_price < 0) & plant.curtailment
    sells = (moment.spot_price >= moment.plan.sell_from_price) & ~spills
    target_mw = jnp.clip(jnp.where(sells, plant.export_mw, 0), *moment.window_mw)
    request_mw = target_mw - generation_mw
    unstored_mw = generation_mw + _possible_mw(moment, request_mw) - target_mw
    return Request(request_mw, jnp.where(spills, jnp.maximum(unstored_mw, 0), 0))


def _possible_mw(moment: Moment, request_mw: Array) -> Array:
    hours = jnp.full_like(request_mw, moment.step_hours)
    return step_battery(moment.store, moment.stored_mwh, request_mw, hours)[0]
