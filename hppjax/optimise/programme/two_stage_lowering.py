"""A battery's schedule and its adjustments to wind scenarios, as a programme (Ledro (33)-(50)).

Each scenario has a block, and pays the payoff's knees on its own export. Before those stand three
for the schedule itself, which may not adjust. Their connection rows hold what every schedule obeys
but a relaxation would not: the two modes share the step, and each flow must fit the battery.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.banded import Banded, Entry, advanced
from hppjax.optimise.convex.block_angular import BlockAngular, joined
from hppjax.optimise.convex.programme import Programme, lane_sum
from hppjax.optimise.problem import CHARGE, DISCHARGE, Problem
from hppjax.optimise.programme.lowering import most_flows_mw

# Columns of a block. The last two add and remove stored energy at a penalty, so that a
# programme has a solution even where a floor or the end cannot be reached. Each knee adds two.
MORE_IN, MORE_OUT, TOTAL_IN, TOTAL_OUT, NET, STORED, GIVEN, TAKEN = range(8)
_CHARGING, _DISCHARGING, _CONNECTION, _FIRST_KNEE = range(4)  # rows; the stored energy's is last
SCHEDULE_BLOCKS = 3
# In units of the largest price.
_PENALTY = 100.0
# Of the battery's power. A narrower room on the connection counts as none: it stalls the solver.
_LEAST_ROOM = 3e-4
_DOUBLE_TIE, _SINGLE_TIE = 2e-7, 1e-4  # for leaving the battery idle when it costs nothing


class Recourse(NamedTuple):
    """The wind scenarios that a schedule prepares for. Lanes are the first axis."""

    generation_mw: Array  # (lanes, scenarios, steps), like the next
    output_mw: Array  # the most
    probability: Array  # (lanes, scenarios)
    # By what share of the price's size an adjustment is worse off than the schedule.
    discharge_markdown: Array  # (lanes,)
    charge_markup: Array


class TwoStageForm(NamedTuple):
    programme: Programme
    penalty: Array  # the part of the cost that is not money
    unit_mw: Array  # (lanes,): the size of one in `x`
    unit_money: Array  # and of one in the value
    idle_value: Array  # the value if the battery does nothing


def formulate_two_stage(
    problem: Problem, recourse: Recourse, modes: Array, fixed_mw: Array
) -> TwoStageForm:
    """`fixed_mw`, `(lanes, steps)`, is a net discharge that the schedule must have, or NaN."""
    # Everything as (steps, blocks, lanes).
    problem, modes, fixed_mw = jax.tree.map(
        lambda leaf: leaf.T[:, None] if leaf.ndim == 2 else leaf[None, None],
        (problem, modes, fixed_mw),
    )
    payoff, limits, storage = problem.payoff, problem.limits, problem.storage
    hours = problem.step_hours
    wind_mw, output_mw = (
        jnp.concatenate([*[jnp.broadcast_to(own, hours.shape)] * SCHEDULE_BLOCKS, others.T], axis=1)
        for own, others in (
            (limits.generation_mw, recourse.generation_mw),
            (limits.output_mw, recourse.output_mw),
        )
    )
    probability = jnp.pad(recourse.probability.T, [(SCHEDULE_BLOCKS, 0), (0, 0)])[None]
    shape = steps, blocks, _ = wind_mw.shape
    block = jnp.arange(blocks)[None, :, None]
    is_schedule = block < SCHEDULE_BLOCKS
    is_first, is_last = ((jnp.arange(steps) == t)[:, None, None] for t in (0, steps - 1))

    most_in_mw, most_out_mw = (
        jnp.where(room_mw < _LEAST_ROOM * storage.power_mw, 0, room_mw)
        for room_mw in (wind_mw - limits.least_output_mw, output_mw - wind_mw)
    )
    charge_mw, discharge_mw = (
        jnp.minimum(own_mw, most_mw[:, :1])
        for own_mw, most_mw in zip(most_flows_mw(problem), (most_in_mw, most_out_mw), strict=True)
    )
    unit_mw, unit_price, unit_hours = (
        lax.stop_gradient(jnp.where(size > 0, size, 1))
        for size in (
            storage.power_mw,
            (payoff.largest_price + storage.wear_cost).max(axis=0, keepdims=True),
            hours.max(axis=0, keepdims=True),
        )
    )

    initial_mwh = jnp.minimum(problem.initial_mwh, storage.ceiling_mwh)
    end_mwh, retention = jnp.maximum(initial_mwh, storage.floor_mwh), storage.retention(hours)
    adjusts = ~is_schedule & (hours > 0)
    # Limits that other rows imply are left wide, since two that coincide slow the solver.
    is_fixed = ~jnp.isnan(fixed_mw)
    may_overlap = (charge_mw > 0) & (discharge_mw > 0) & ~is_fixed
    shared_mw = jnp.where(may_overlap, charge_mw * discharge_mw / unit_mw, 2 * unit_mw)
    spare_mwh = jnp.where(may_overlap, 0, unit_mw * hours + unit_mw)
    low_net_mw = jnp.where(hours > 0, -jnp.minimum(most_in_mw, 2 * unit_mw), -unit_mw)
    high_net_mw = jnp.where(hours > 0, jnp.minimum(most_out_mw, 2 * unit_mw), unit_mw)
    least_kept_mwh = retention * jnp.minimum(
        jnp.where(is_first, initial_mwh, jnp.inf), storage.floor_mwh
    )
    into, out = hours * storage.charge_efficiency, hours / storage.discharge_efficiency

    def by_block(*values: Array | float) -> Array:
        """For sharing, for the room to charge, for the energy to discharge, and in a scenario."""
        *own, others = (jnp.asarray(value, hours.dtype) for value in values)
        return jnp.select([block == i for i in range(SCHEDULE_BLOCKS)], own, others)

    slack_mwh = lax.stop_gradient(storage.ceiling_mwh + unit_mw * unit_hours)
    bounds: dict[int, tuple] = {
        MORE_IN: (0, jnp.where(adjusts, limits.charge_mw, 0)),
        MORE_OUT: (0, jnp.where(adjusts, limits.discharge_mw, 0)),
        TOTAL_IN: (-unit_mw, jnp.where(adjusts, limits.charge_mw, 2 * unit_mw)),
        TOTAL_OUT: (-unit_mw, jnp.where(adjusts, limits.discharge_mw, 2 * unit_mw)),
        NET: (
            by_block(-unit_mw, -unit_mw, least_kept_mwh - spare_mwh, low_net_mw),
            by_block(
                shared_mw,
                storage.ceiling_mwh + spare_mwh,
                storage.ceiling_mwh + unit_mw,
                high_net_mw,
            ),
        ),
        STORED: tuple(
            jnp.where(is_last, end_mwh, v) for v in (storage.floor_mwh, storage.ceiling_mwh)
        ),
        GIVEN: (0, slack_mwh),
        TAKEN: (0, slack_mwh),
    }
    stored_row = _FIRST_KNEE + len(payoff.knees)
    entries = {
        Entry(_CHARGING, TOTAL_IN): 1,
        Entry(_CHARGING, MORE_IN): -1,
        Entry(_DISCHARGING, TOTAL_OUT): 1,
        Entry(_DISCHARGING, MORE_OUT): -1,
        Entry(_CONNECTION, TOTAL_IN): by_block(discharge_mw / unit_mw, 0, -into, -1),
        Entry(_CONNECTION, TOTAL_OUT): by_block(charge_mw / unit_mw, out, 0, 1),
        Entry(_CONNECTION, STORED): by_block(0, 1, 1, 0),
        Entry(_CONNECTION, NET): -1,
        Entry(stored_row, TOTAL_IN): -into,
        Entry(stored_row, TOTAL_OUT): out,
        Entry(stored_row, GIVEN): -1,
        Entry(stored_row, TAKEN): 1,
        Entry(stored_row, STORED): 1,
        Entry(stored_row, STORED, in_next_step=True): -advanced(retention[:, 0])[:, None],
    }

    per_mw = hours / (unit_hours * unit_price)
    knee_costs, offsets_mw, idle_value = {}, [], jnp.zeros_like(wind_mw)
    idle_mw = jnp.minimum(wind_mw, output_mw) - limits.auxiliary_mw
    for row, knee in enumerate(payoff.knees, start=_FIRST_KNEE):
        below, above = len(bounds), len(bounds) + 1
        # Beyond the battery's reach, a knee's distance only adds a constant.
        offsets_mw.append(jnp.clip(knee.export_mw - idle_mw, -2 * unit_mw, 2 * unit_mw))
        bounds[below] = bounds[above] = 0, 5 * unit_mw
        signs = {TOTAL_IN: -1, TOTAL_OUT: 1, below: 1, above: -1}
        entries |= {Entry(row, column): sign for column, sign in signs.items()}
        knee_costs[below] = probability * knee.cost_below * per_mw
        knee_costs[above] = probability * knee.cost_above * per_mw
        idle_cost = knee._replace(export_mw=offsets_mw[-1]).cost_per_hour(jnp.zeros_like(idle_mw))
        idle_value += probability * idle_cost * per_mw / unit_mw

    def full(value: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, hours.dtype), shape)

    def variables(shared: tuple, own: dict[int, Array | float]) -> Array:
        columns = [full(own.get(column, 0)) for column in range(len(bounds))]
        return joined(jnp.stack([full(value)[:, 0] for value in shared]), jnp.stack(columns))

    fixed = [jnp.where(sign * fixed_mw > 0, sign * fixed_mw, 0) for sign in (-1, 1)]
    free = jnp.where(modes == DISCHARGE, 0, charge_mw), jnp.where(modes == CHARGE, 0, discharge_mw)
    highs = tuple(jnp.where(is_fixed, *pair) for pair in zip(fixed, free, strict=True))

    buy, sell = payoff.price + storage.wear_cost, payoff.price - storage.wear_cost
    markup, markdown = (
        jnp.abs(payoff.price) * share[None, None]
        for share in (recourse.charge_markup, recourse.discharge_markdown)
    )
    cost = variables(
        (buy * per_mw, -sell * per_mw),
        {
            MORE_IN: probability * (buy + markup) * per_mw,
            MORE_OUT: -probability * (sell - markdown) * per_mw,
        }
        | knee_costs,
    )
    tie = (_DOUBLE_TIE if hours.dtype == jnp.float64 else _SINGLE_TIE) * hours / unit_hours
    breach = _PENALTY / unit_hours
    adjusting = {MORE_IN: 2 * tie * probability, MORE_OUT: 2 * tie * probability}
    penalty = variables((tie, tie), adjusting | {GIVEN: breach, TAKEN: breach})
    start = jnp.where(is_first, retention * initial_mwh, 0)
    matrix = Banded(tuple(full(v).reshape(steps, -1) for v in entries.values()), tuple(entries))
    programme = Programme(
        matrix=BlockAngular(matrix, full(-1)),
        target=jnp.stack(
            [full(0)] * _FIRST_KNEE + [full(v / unit_mw) for v in (*offsets_mw, start)]
        ),
        cost=cost + penalty,
        curvature=jnp.zeros_like(cost),
        low=variables(tuple(fixed), {k: low for k, (low, _) in bounds.items()}) / unit_mw[0],
        high=variables(highs, {k: high for k, (_, high) in bounds.items()}) / unit_mw[0],
    )
    unit_money = unit_mw * unit_price * unit_hours
    return TwoStageForm(programme, penalty, unit_mw[0, 0], unit_money[0, 0], lane_sum(idle_value))
