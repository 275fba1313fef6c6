"""The two-stage programme solved: JAXopt for each relaxation, and a search over the first modes."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import along_steps, map_blocks, where_lanes
from hppjax.core.status import Status
from hppjax.optimise.convex.block_angular import BlockAngular
from hppjax.optimise.convex.programme import lane_sum
from hppjax.optimise.convex.sensitivity import optimum_at
from hppjax.optimise.passes import CHARGE, DISCHARGE
from hppjax.optimise.problem import Problem
from hppjax.optimise.programme.two_stage_lowering import (
    GIVEN,
    SCHEDULE_BLOCKS,
    Recourse,
    TwoStageForm,
    formulate_two_stage,
)
from hppjax.optimise.search.on_device import Relaxed, search
from hppjax.runtime.cores import on_cpu

# Blocks times steps squared: of the nodes that are solved together, and of the lanes of one search.
_CPU_BATCH_CELLS = 20_000
_SEARCH_CELLS = 200_000
_ACCELERATOR_CELLS = 2**24


class TwoStage(NamedTuple):
    battery_mw: Array  # (lanes, steps): the schedule
    value: Array  # (lanes,), as are all that follow: the objective (33), less wear
    status: Array
    gap: Array
    burns: Array
    breaches: Array  # whether some wind leaves no way to the floor or the end level
    rival_value: Array | None = None  # minus infinity if only the rival breaches


def solve_two_stage(
    problem: Problem, recourse: Recourse, rival_mw: Array, *, values_rival: bool, exact: bool
) -> TwoStage:
    """`rival_mw` is the best schedule for the forecast alone, whose modes the search tries first.

    If it `values_rival`, that schedule too gets the best adjustments that it leaves.
    """
    lanes, steps = problem.price.shape
    arguments = problem, recourse, rival_mw, jnp.full_like(rival_mw, jnp.nan)
    if values_rival:
        rivals = problem, recourse, rival_mw, rival_mw
        arguments = jax.tree.map(lambda *both: jnp.concatenate(both), arguments, rivals)
    cells = (recourse.probability.shape[1] + SCHEDULE_BLOCKS) * steps**2
    batch, whole = (_CPU_BATCH_CELLS, _SEARCH_CELLS) if on_cpu() else (_ACCELERATOR_CELLS,) * 2

    def solve(block: tuple[Problem, Recourse, Array, Array]) -> TwoStage:
        return _solve_block(*block, min(max(batch // cells, 1), len(block[2])), exact)

    found = map_blocks(solve, arguments, max(whole // cells, 1))
    if not values_rival:
        return _or_rival(problem, rival_mw, found)
    own, rival = (jax.tree.map(lambda v, at=at: v[at : at + lanes], found) for at in (0, lanes))
    is_lost = (rival.breaches & ~own.breaches) | (rival.status == Status.UNSOLVED.value)
    own = _or_rival(problem, rival_mw, own)
    return own._replace(rival_value=jnp.where(is_lost, -jnp.inf, rival.value))


def _or_rival(problem: Problem, rival_mw: Array, found: TwoStage) -> TwoStage:
    """Where the solver stalled, the schedule for the forecast alone, with a loose gap."""
    has_stalled, battery = found.status == Status.UNSOLVED.value, along_steps(problem.plant.battery)
    sales = problem.price * rival_mw - battery.wear_cost * jnp.abs(rival_mw)
    # Neither a schedule nor its adjustments can earn or lose more than full power does.
    stakes = 4 * battery.power_mw * (jnp.abs(problem.price) + battery.wear_cost)
    value, gap = (jnp.sum(money * problem.step_hours, axis=-1) for money in (sales, stakes))
    status = jnp.full_like(found.status, Status.NODE_LIMIT.value)
    rival = found._replace(battery_mw=rival_mw, value=value, status=status, gap=gap)
    return where_lanes(has_stalled, rival, found)


def _solve_block(
    problem: Problem, recourse: Recourse, rival_mw: Array, fixed_mw: Array, width: int, exact: bool
) -> TwoStage:
    from hppjax.optimise.convex.interior_point import solve_programme

    settled = lax.stop_gradient((problem, recourse, rival_mw, fixed_mw))

    def relax(lane: Array, modes: Array, is_real: Array) -> Relaxed:
        problem, recourse, rival_mw, fixed_mw = jax.tree.map(lambda leaf: leaf[lane], settled)
        form = formulate_two_stage(problem, recourse, modes, fixed_mw)
        point, has_converged = solve_programme(form.programme, is_real)
        x = point.x(form.programme)
        charge, discharge = (flow.T for flow in _split(form, x)[0])
        net = jnp.where((problem.price < 0) & (rival_mw != 0), rival_mw, discharge - charge)
        stake = jnp.maximum(-problem.price, 0) + 1e-3  # branch first where burning earns the most
        return Relaxed(
            jnp.where(has_converged, form.programme.value(x), jnp.inf),
            (jnp.minimum(charge, discharge) - _noise(x)) * stake,
            jnp.where(net > 0, DISCHARGE, CHARGE).astype(jnp.int8),
            point,
        )

    found = search(relax, len(fixed_mw), fixed_mw.shape[1], width, exact)
    form = formulate_two_stage(problem, recourse, found.modes, fixed_mw)
    x = optimum_at(form.programme, found.solution).x
    (charge, discharge), own = _split(form, x)
    store, hours = along_steps(problem.store), problem.step_hours
    # What little both hold is the barrier's, and is netted at the same level.
    move_mwh = (
        hours
        * form.unit_mw[:, None]
        * (charge.T * store.charge_efficiency - discharge.T / store.discharge_efficiency)
    )
    unproven = Status.NODE_LIMIT if exact else Status.FEASIBLE
    status = jnp.where(found.gap > 0, unproven.value, Status.OPTIMAL.value)
    return TwoStage(
        battery_mw=store.battery_mw(move_mwh, hours),
        value=-lane_sum((form.programme.cost - form.penalty) * x) * form.unit_money,
        status=jnp.where(found.value < jnp.inf, status, Status.UNSOLVED.value).astype(jnp.int32),
        gap=found.gap * form.unit_money,
        burns=found.has_branched,
        breaches=lane_sum(own[GIVEN:]) > _noise(x),
    )


def _split(form: TwoStageForm, x: Array) -> tuple[Array, Array]:
    return cast(BlockAngular, form.programme.matrix).split(x)


def _noise(x: Array) -> float:
    """Flows below this share of the battery's power are what is left of the barrier."""
    return 2e-5 if x.dtype == jnp.float64 else 5e-3
