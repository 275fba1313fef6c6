"""A battery's schedule and its adjustments to several winds, as a programme (Ledro (33)-(50)).

Each wind has a block. Before those stand three for the schedule itself, which may not adjust. Their
connection rows hold what every schedule obeys but a relaxation would not: the two modes share the
step, and each flow must fit the store on its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.banded import Banded, Entry, advanced
from hppjax.optimise.convex.block_angular import BlockAngular, joined
from hppjax.optimise.convex.programme import Programme
from hppjax.optimise.passes import CHARGE, DISCHARGE
from hppjax.optimise.problem import Problem

# Columns of a block. The last two put energy into store and take it out at a penalty, so that a
# programme has a solution even where a floor or the end cannot be reached.
MORE_IN, MORE_OUT, TOTAL_IN, TOTAL_OUT, NET, STORED, GIVEN, TAKEN = range(8)
_CHARGING, _DISCHARGING, _CONNECTION, _STORE = range(4)
SCHEDULE_BLOCKS = 3
# In units of the largest price.
_PENALTY = 100.0
# Of the battery's power. A narrower room on the connection counts as none: it stalls the solver.
_LEAST_ROOM = 3e-4
_DOUBLE_TIE, _SINGLE_TIE = 2e-7, 1e-4  # for leaving the battery idle when it costs nothing


class Recourse(NamedTuple):
    """The winds that a schedule prepares for. Lanes are the first axis."""

    generation_mw: Array  # (lanes, winds, steps)
    probability: Array  # (lanes, winds)
    # By what share of the price's size an adjustment is worse off than the schedule.
    discharge_markdown: Array  # (lanes,)
    charge_markup: Array


class TwoStageForm(NamedTuple):
    programme: Programme
    penalty: Array  # the part of the cost that is not money
    unit_mw: Array  # (lanes,): the size of one in `x`
    unit_money: Array  # and of one in the value


def formulate_two_stage(
    problem: Problem, recourse: Recourse, modes: Array, fixed_mw: Array
) -> TwoStageForm:
    """`fixed_mw`, `(lanes, steps)`, is a net discharge that the schedule must have, or NaN."""
    # Everything as (steps, blocks, lanes).
    problem, modes, fixed_mw = jax.tree.map(
        lambda leaf: leaf.T[:, None] if leaf.ndim == 2 else leaf[None, None],
        (problem, modes, fixed_mw),
    )
    plant, store, hours = problem.plant, problem.store, problem.step_hours
    wind_mw = jnp.concatenate(
        [*[problem.generation_mw] * SCHEDULE_BLOCKS, recourse.generation_mw.T], axis=1
    )
    probability = jnp.pad(recourse.probability.T, [(SCHEDULE_BLOCKS, 0), (0, 0)])[None]
    shape = steps, blocks, _ = wind_mw.shape
    block = jnp.arange(blocks)[None, :, None]
    is_schedule = block < SCHEDULE_BLOCKS
    is_first, is_last = ((jnp.arange(steps) == t)[:, None, None] for t in (0, steps - 1))

    power_mw = jnp.where(hours > 0, store.power_mw, 0)
    most_in_mw, most_out_mw = (
        jnp.where(room_mw < _LEAST_ROOM * store.power_mw, 0, room_mw)
        for room_mw in (plant.import_mw + wind_mw, plant.export_mw - wind_mw)
    )
    # No step of the schedule moves more than fits, so a small store burns little.
    fits_mw = (
        -store.battery_mw(store.ceiling_mwh, hours),
        store.battery_mw(-store.ceiling_mwh, hours),
    )
    charge_mw, discharge_mw = (
        jnp.minimum(jnp.minimum(power_mw, most_mw[:, :1]), fit_mw)
        for most_mw, fit_mw in zip((most_in_mw, most_out_mw), fits_mw, strict=True)
    )
    unit_mw, unit_price, unit_hours = (
        lax.stop_gradient(jnp.where(size > 0, size, 1))
        for size in (
            store.power_mw,
            (jnp.abs(problem.price) + plant.battery.wear_cost).max(axis=0, keepdims=True),
            hours.max(axis=0, keepdims=True),
        )
    )

    initial_mwh = jnp.minimum(problem.initial_mwh, store.ceiling_mwh)
    end_mwh, retention = jnp.maximum(initial_mwh, store.floor_mwh), store.retention(hours)
    may_adjust_mw = jnp.where(is_schedule, 0, power_mw)
    # Limits that other rows imply are left wide, since two that coincide slow the solver.
    most_total_mw = jnp.where(is_schedule | (hours == 0), 2 * unit_mw, power_mw)
    is_fixed = ~jnp.isnan(fixed_mw)
    can_burn = (charge_mw > 0) & (discharge_mw > 0) & ~is_fixed
    shared_mw = jnp.where(can_burn, charge_mw * discharge_mw / unit_mw, 2 * unit_mw)
    spare_mwh = jnp.where(can_burn, 0, unit_mw * hours + unit_mw)
    low_net_mw = jnp.where(hours > 0, -jnp.minimum(most_in_mw, 2 * unit_mw), -unit_mw)
    high_net_mw = jnp.where(hours > 0, jnp.minimum(most_out_mw, 2 * unit_mw), unit_mw)
    least_kept_mwh = retention * jnp.minimum(
        jnp.where(is_first, initial_mwh, jnp.inf), store.floor_mwh
    )
    into, out = hours * store.charge_efficiency, hours / store.discharge_efficiency

    def by_block(*values: Array | float) -> Array:
        """For sharing, for the room to charge, for the energy to discharge, and for the winds."""
        *own, winds = (jnp.asarray(value, hours.dtype) for value in values)
        return jnp.select([block == i for i in range(SCHEDULE_BLOCKS)], own, winds)

    slack_mwh = lax.stop_gradient(store.ceiling_mwh + unit_mw * unit_hours)
    bounds: dict[int, tuple] = {
        MORE_IN: (0, may_adjust_mw),
        MORE_OUT: (0, may_adjust_mw),
        TOTAL_IN: (-unit_mw, most_total_mw),
        TOTAL_OUT: (-unit_mw, most_total_mw),
        NET: (
            by_block(-unit_mw, -unit_mw, least_kept_mwh - spare_mwh, low_net_mw),
            by_block(
                shared_mw, store.ceiling_mwh + spare_mwh, store.ceiling_mwh + unit_mw, high_net_mw
            ),
        ),
        STORED: tuple(jnp.where(is_last, end_mwh, v) for v in (store.floor_mwh, store.ceiling_mwh)),
        GIVEN: (0, slack_mwh),
        TAKEN: (0, slack_mwh),
    }
    entries = {
        Entry(_CHARGING, TOTAL_IN): 1,
        Entry(_CHARGING, MORE_IN): -1,
        Entry(_DISCHARGING, TOTAL_OUT): 1,
        Entry(_DISCHARGING, MORE_OUT): -1,
        Entry(_CONNECTION, TOTAL_IN): by_block(discharge_mw / unit_mw, 0, -into, -1),
        Entry(_CONNECTION, TOTAL_OUT): by_block(charge_mw / unit_mw, out, 0, 1),
        Entry(_CONNECTION, STORED): by_block(0, 1, 1, 0),
        Entry(_CONNECTION, NET): -1,
        Entry(_STORE, TOTAL_IN): -into,
        Entry(_STORE, TOTAL_OUT): out,
        Entry(_STORE, GIVEN): -1,
        Entry(_STORE, TAKEN): 1,
        Entry(_STORE, STORED): 1,
        Entry(_STORE, STORED, in_next_step=True): -advanced(retention[:, 0])[:, None],
    }

    def full(value: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, hours.dtype), shape)

    def variables(shared: tuple, own: dict[int, Array | float]) -> Array:
        columns = [full(own.get(column, 0)) for column in range(len(bounds))]
        return joined(jnp.stack([full(value)[:, 0] for value in shared]), jnp.stack(columns))

    fixed = [jnp.where(sign * fixed_mw > 0, sign * fixed_mw, 0) for sign in (-1, 1)]
    free = jnp.where(modes == DISCHARGE, 0, charge_mw), jnp.where(modes == CHARGE, 0, discharge_mw)
    highs = tuple(jnp.where(is_fixed, *pair) for pair in zip(fixed, free, strict=True))

    per_mw = hours / (unit_hours * unit_price)
    buy, sell = problem.price + plant.battery.wear_cost, problem.price - plant.battery.wear_cost
    markup, markdown = (
        jnp.abs(problem.price) * share[None, None]
        for share in (recourse.charge_markup, recourse.discharge_markdown)
    )
    cost = variables(
        (buy * per_mw, -sell * per_mw),
        {
            MORE_IN: probability * (buy + markup) * per_mw,
            MORE_OUT: -probability * (sell - markdown) * per_mw,
        },
    )
    tie = (_DOUBLE_TIE if hours.dtype == jnp.float64 else _SINGLE_TIE) * hours / unit_hours
    breach = _PENALTY / unit_hours
    adjusting = {MORE_IN: 2 * tie * probability, MORE_OUT: 2 * tie * probability}
    penalty = variables((tie, tie), adjusting | {GIVEN: breach, TAKEN: breach})
    start = jnp.where(is_first, retention * initial_mwh, 0)
    matrix = Banded(tuple(full(v).reshape(steps, -1) for v in entries.values()), tuple(entries))
    programme = Programme(
        matrix=BlockAngular(matrix, full(-1)),
        target=jnp.stack([full(0)] * _STORE + [full(start / unit_mw)]),
        cost=cost + penalty,
        curvature=jnp.zeros_like(cost),
        low=variables(tuple(fixed), {k: low for k, (low, _) in bounds.items()}) / unit_mw[0],
        high=variables(highs, {k: high for k, (_, high) in bounds.items()}) / unit_mw[0],
    )
    return TwoStageForm(
        programme, penalty, unit_mw[0, 0], (unit_mw * unit_price * unit_hours)[0, 0]
    )
