"""Dispatch around a traded position, as a chain that can be solved again and again.

An interval's money is concave in its export, with a knee at the position. With the connection and
curtailment, battery power then meets at most three prices: the surplus's, the shortage's and zero.
That makes three segments each way, whose costs depend on prices alone. Wind, position and level
only change their lengths, so what `chain` calls the levels of a day's later intervals can be kept
while its first ones are planned anew.

Time is the first axis here, and lanes the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import scan_ahead
from hppjax.optimise.chain.kernel import with_margin
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Flows, Store, curtailed_mw, least_used_mw, most_battery_mw

_EACH_WAY = 3


class Stretch(NamedTuple):
    """Consecutive settlement intervals as they are expected, `(intervals, lanes)`."""

    generation_mw: Array
    position_mw: Array
    surplus_price: Array
    shortage_price: Array  # never the lower
    hours: Array
    surviving: Array  # the share of what was in store at midnight that is left at its end


class Segments(NamedTuple):
    """Moves away from an idle battery: first those that discharge, nearest first, then charge."""

    move_mwh: Array  # (intervals, segments, lanes): into store
    cost: Array  # likewise: per MWh held since midnight, so that intervals compare
    retention: Array  # (intervals, lanes)


def segments_of(plant: Plant, store: Store, stretch: Stretch) -> Segments:
    """The leaves of `plant` and `store` are `(1, lanes)`."""
    generation_mw, position_mw = stretch.generation_mw, _position_mw(plant, stretch)
    least_mw = least_used_mw(plant, generation_mw)
    charge_mw, discharge_mw = most_battery_mw(plant, generation_mw)
    # As net discharge rises past these two, the next lower price applies.
    wants_all, wants_none = stretch.surplus_price >= 0, stretch.shortage_price < 0
    first_mw = jnp.where(wants_none, -plant.import_mw - least_mw, position_mw - generation_mw)
    second_mw = jnp.where(wants_all, plant.export_mw - generation_mw, position_mw - least_mw)

    def lengths(knees_mw: tuple[Array, Array], most_mw: Array) -> list[Array]:
        near_mw, far_mw = (jnp.clip(knee_mw, 0, most_mw) for knee_mw in knees_mw)
        return [near_mw, far_mw - near_mw, most_mw - far_mw]

    out_mwh = -stretch.hours / store.discharge_efficiency
    in_mwh = stretch.hours * store.charge_efficiency
    moves = [mw * out_mwh for mw in lengths((first_mw, second_mw), discharge_mw)]
    moves += [mw * in_mwh for mw in lengths((-second_mw, -first_mw), charge_mw)]
    prices = _falling_prices(stretch)
    costs = [
        _discharge_cost(plant, store, price) - _surcharge(plant, store, price) for price in prices
    ]
    costs += [_charge_cost(plant, store, price) for price in prices[::-1]]
    cost = lax.stop_gradient(jnp.stack(costs, axis=1) * stretch.surviving[:, None])
    return Segments(jnp.stack(moves, axis=1), cost, store.retention(stretch.hours))


def most_gap(plant: Plant, store: Store, stretch: Stretch) -> Array:
    """The most that a plan can lose by the surcharge, `(lanes,)`."""
    most_mwh = store.power_mw * stretch.hours / store.discharge_efficiency
    surcharge = _surcharge(plant, store, jnp.minimum(stretch.surplus_price, 0))
    return lax.stop_gradient(jnp.sum(surcharge * most_mwh, axis=0))


def worth_of(segments: Segments) -> Array:
    """What stored energy must be worth for each segment to be just not taken."""
    is_charge = jnp.arange(2 * _EACH_WAY)[None, :, None] >= _EACH_WAY
    return with_margin(segments.cost, is_charge)


def wanted_move_mwh(worth: Array, move_mwh: Array, cost: Array) -> Array:
    """One interval's move for each `worth` of stored energy, whose last axis is the lanes."""
    total_mwh = jnp.zeros_like(worth)
    for k in range(2 * _EACH_WAY):
        cost_k, move_k = (jnp.broadcast_to(v[k], worth.shape) for v in (cost, move_mwh))
        total_mwh += jnp.where(worth < cost_k if k < _EACH_WAY else worth > cost_k, move_k, 0)
    return total_mwh


def levels_before(
    store: Store, segments: Segments, worth: Array, levels_mwh: Array, counts: Array | None = None
) -> Array:
    """Take the levels up to which energy has some `worth` back from the segments' end.

    `counts` is `(intervals, *worth.shape)`, or broadcasts to it: where an interval is not skipped.
    """
    floor_mwh, ceiling_mwh = store.floor_mwh[None], store.ceiling_mwh[None]

    def step_back(levels_mwh: Array, inputs: tuple) -> tuple[Array, None]:
        (move_mwh, cost, retention), counts = inputs
        before = (levels_mwh - wanted_move_mwh(worth, move_mwh, cost)) * (1 / retention)[None, None]
        before = jnp.where(before < floor_mwh, floor_mwh, before)
        before = jnp.where(before > ceiling_mwh, ceiling_mwh, before)
        return before if counts is None else jnp.where(counts, before, levels_mwh), None

    if not len(segments.cost):
        return levels_mwh
    return scan_ahead(step_back, levels_mwh, jax.tree.map(lambda v: v[::-1], (segments, counts)))[0]


def own_levels(store: Store, segments: Segments, levels_at_end_mwh: Array) -> Array:
    """For each segment, the level at its own interval's end up to which it pays."""
    interval = jnp.arange(len(segments.cost))
    is_later = (interval[:, None] > interval[None])[..., None, None]
    return levels_before(store, segments, worth_of(segments), levels_at_end_mwh, is_later)


def best_moves(segments: Segments, levels_mwh: Array, stored_mwh: Array) -> tuple[Array, Array]:
    """Each interval's move and last level, from `own_levels`. Ties go to the move nearest zero."""

    def step(stored_mwh: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        move_mwh, level_mwh, retention = inputs
        kept_mwh = stored_mwh * retention
        taken_mwh = jnp.zeros_like(kept_mwh)
        for k in range(2 * _EACH_WAY):
            wanted_mwh = level_mwh[k] - kept_mwh - taken_mwh
            limits_mwh = (move_mwh[k], 0) if k < _EACH_WAY else (0, move_mwh[k])
            part_mwh = jnp.clip(wanted_mwh, *limits_mwh)
            taken_mwh += part_mwh if k < _EACH_WAY else jnp.where(taken_mwh < 0, 0, part_mwh)
        return kept_mwh + taken_mwh, (taken_mwh, kept_mwh + taken_mwh)

    return lax.scan(step, stored_mwh, (segments.move_mwh, levels_mwh, segments.retention))[1]


def best_flows(
    plant: Plant, store: Store, stretch: Stretch, move_mwh: Array, stored_mwh: Array
) -> Flows:
    """The most profitable export for given moves."""
    battery_mw, generation_mw = store.battery_mw(move_mwh, stretch.hours), stretch.generation_mw
    wanted_mw = jnp.where(stretch.surplus_price >= 0, plant.export_mw, _position_mw(plant, stretch))
    wanted_mw = jnp.where(stretch.shortage_price < 0, -plant.import_mw, wanted_mw)
    least_mw = least_used_mw(plant, generation_mw)
    export_mw = jnp.clip(wanted_mw, least_mw + battery_mw, generation_mw + battery_mw)
    spilled_mw = curtailed_mw(generation_mw, battery_mw, export_mw)
    return Flows(export_mw, battery_mw, spilled_mw, stored_mwh)


def _position_mw(plant: Plant, stretch: Stretch) -> Array:
    """Beyond the connection's limits, a position only adds a constant to the money."""
    return jnp.clip(stretch.position_mw, -plant.import_mw, plant.export_mw)


def _falling_prices(stretch: Stretch) -> list[Array]:
    low, high = stretch.surplus_price, stretch.shortage_price
    return [jnp.maximum(high, 0), jnp.clip(0, low, high), jnp.minimum(low, 0)]


def _discharge_cost(plant: Plant, store: Store, price: Array) -> Array:
    return (price - plant.battery.wear_cost) * store.discharge_efficiency


def _charge_cost(plant: Plant, store: Store, price: Array) -> Array:
    return (price + plant.battery.wear_cost) / store.charge_efficiency


def _surcharge(plant: Plant, store: Store, price: Array) -> Array:
    """Where losing energy would pay, discharging is charged that gain, which keeps costs rising.

    A plant that curtails and does not import is never paid for charging, so it needs none.
    """
    gain = _discharge_cost(plant, store, price) - _charge_cost(plant, store, price)
    can_burn = (plant.import_mw > 0) | (not plant.curtailment)
    return jnp.where(can_burn & (gain > 0), gain, 0)
