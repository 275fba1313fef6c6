"""A delivery day as periods within periods: each stage decides, and the steps are innermost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.engine.operation import Operator, State, Step
from hppjax.market.energy import RegulationOffer
from hppjax.plant.dynamics import Flows
from hppjax.plant.limits import Conditions
from hppjax.runtime.checkpoints import recomputed
from hppjax.runtime.fusing import scan_in_one_kernel
from hppjax.strategies.stages import Now, Plan, Stage


class Steps(NamedTuple):
    """Time is the first axis. A day with no stages has only the first."""

    own: Step
    premium: Array | None = None  # of the regulation price over spot: its sign activates offers
    expected: Conditions | None = None  # when each starts
    schedule: Plan | None = None  # the latest, if it is not the bid's


class Operated(NamedTuple):
    """What each step did, and what stood then."""

    flows: Flows
    schedule: Plan
    offer: RegulationOffer
    regulation_mw: Array


def run_periods(
    operator: Operator, stages: tuple[Stage, ...], state: State, memo: Any, steps: Steps
) -> tuple[State, Operated]:
    """The day starts with no offer. A gradient keeps only the state between its longest periods."""
    nothing = jnp.zeros_like(state.imbalance_mwh)
    return _run(operator, stages, state, RegulationOffer(nothing, nothing), memo, steps, recomputed)


def _run(
    operator: Operator,
    stages: tuple[Stage, ...],
    state: State,
    offer: RegulationOffer,
    memo: Any,
    steps: Steps,
    wrap: Callable[[Any], Any] = lambda body: body,
) -> tuple[State, Operated]:
    def run_step(state: State, step: Steps) -> tuple[State, Operated]:
        schedule = step.own.bid if step.schedule is None else step.schedule
        position_mw, regulation_mw = step.own.bid.export_mw, _activated_mw(offer, step)
        if step.premium is not None:
            position_mw += regulation_mw
        state, flows = operator.run_step(state, step.own, schedule, position_mw)
        return state, Operated(flows, schedule, offer, regulation_mw)

    if not stages:
        return scan_rows(wrap(run_step), state, steps)
    length = stages[0].steps(operator.intervals)

    def run_period(carry: tuple[State, RegulationOffer], inputs: tuple) -> tuple[Any, Operated]:
        (state, offer), (number, steps) = carry, inputs
        decision = stages[0].decide(_now(operator, number, state, offer, steps), memo)
        if decision.schedule is not None:
            held = jax.tree.map(
                lambda v: jnp.repeat(v, length // len(v), axis=0), decision.schedule
            )
            steps = steps._replace(schedule=held)
        state, done = _run(operator, stages[1:], state, offer, decision.memo, steps)
        return (state, offer if decision.offer is None else decision.offer), done

    periods = jax.tree.map(lambda leaf: leaf.reshape(-1, length, *leaf.shape[1:]), steps)
    numbers = jnp.arange(len(periods.own.hours))
    (state, _), done = scan_rows(wrap(run_period), (state, offer), (numbers, periods))
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), done)


def _now(
    operator: Operator, number: Array, state: State, offer: RegulationOffer, steps: Steps
) -> Now:
    first = jax.tree.map(lambda leaf: leaf[0], steps)
    return Now(
        number=number,
        hours=steps.own.hours.sum(),
        stored_mwh=state.carried.stored_mwh,
        throughput_mwh=state.throughput_mwh,
        imbalance_mwh=operator.imbalance_mwh(state, first.own),
        bid_mw=first.own.bid.export_mw,
        regulation_mw=_activated_mw(offer, first),
        conditions=first.expected,
    )


def _activated_mw(offer: RegulationOffer, step: Steps) -> Array:
    return jnp.zeros_like(offer.up_mw) if step.premium is None else offer.activated_mw(step.premium)


def scan_rows(body: Callable[[Any, Any], tuple], carry: Any, rows: Any) -> tuple[Any, Any]:
    """With no loop for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return scan_in_one_kernel(body, carry, rows)
    carry, output = body(carry, jax.tree.map(lambda leaf: leaf[0], rows))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)
