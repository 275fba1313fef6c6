"""Controllers: from the present step to a request, which the plant meets as far as it can."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.battery.dynamics import least_used_mw
from hppjax.plant import Plant
from hppjax.strategies.bidders import Plan


class Moment(NamedTuple):
    """All that a controller may know. Arrays are `(lanes,)`."""

    plant: Plant
    plan: Plan  # for this step
    generation_mw: Array
    imbalance_mwh: Array  # the surplus built up so far in this settlement interval
    step_hours: float
    window_mw: tuple[Array, Array]  # the least and the most export that is allowed


class Request(NamedTuple):
    battery_mw: Array  # net discharge
    spill_mw: Array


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
