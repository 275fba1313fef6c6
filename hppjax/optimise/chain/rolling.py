"""The storage problem around a traded position, as a chain that can be solved again and again.

The position is the payoff's last knee. Each way, the chain has a segment for every price that the
battery's power could meet, wherever that knee lies. So its costs depend on prices alone:
generation, position and stored energy only change the segments' lengths. What `kernel` calls the
levels of a day's later intervals can then be kept while its first ones are planned anew.

Time is the first axis here, and lanes the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import scan_ahead
from hppjax.core.payoff import Payoff
from hppjax.optimise import merit_order
from hppjax.optimise.chain.kernel import with_margin
from hppjax.plant.dynamics import Flows, Storage
from hppjax.plant.limits import Limits


class Stretch(NamedTuple):
    """Consecutive settlement intervals as they are expected, `(intervals or 1, lanes)`."""

    payoff: Payoff
    limits: Limits
    hours: Array


class Ladder(NamedTuple):
    """What prices alone decide of the segments, `(intervals, segments, lanes)`.

    They are moves away from an idle battery, nearest first: half discharge, and then half charge.
    """

    cost: Array  # per MWh held since midnight, so that intervals compare
    near_price: Array  # of the battery's power, where each begins
    far_price: Array

    @classmethod
    def of(cls, storage: Storage, stretch: Stretch, surviving: Array) -> "Ladder":
        """`surviving` is the share of the energy stored at midnight that outlasts each interval."""
        prices = _possible_prices(stretch)
        costs = [storage.discharge_value(v) - _surcharge(storage, stretch, v) for v in prices]
        costs += [storage.charge_cost(price) for price in prices[::-1]]
        endless = jnp.full_like(prices[0], jnp.inf)
        ends = [endless, *merit_order.between(prices), -endless]
        near, far = ends[:-1] + ends[:0:-1], ends[1:] + ends[-2::-1]
        parts = [cost * surviving for cost in costs], near, far
        return lax.stop_gradient(cls(*(jnp.stack(part, axis=1) for part in parts)))

    @property
    def is_charge(self) -> Array:
        count = self.cost.shape[-2]
        return jnp.arange(count).reshape(*[1] * (self.cost.ndim - 2), -1, 1) >= count // 2

    @property
    def marginal_values(self) -> Array:
        """That of stored energy at which each segment is just not taken."""
        return with_margin(self.cost, self.is_charge)


class Segments(NamedTuple):
    move_mwh: Array  # (intervals, segments, lanes), of stored energy, along a ladder
    cost: Array
    retention: Array  # (intervals, lanes)


def segments_of(storage: Storage, stretch: Stretch, ladder: Ladder) -> Segments:
    """The leaves of `storage` are `(1, lanes)`."""
    along, (payoff, limits, hours) = jax.tree.map(lambda leaf: leaf[:, None], (storage, stretch))
    is_charge, (charge_mw, discharge_mw) = ladder.is_charge, limits.most_battery_mw

    def reached_mw(price: Array) -> Array:
        battery_mw = merit_order.battery_mw_above(price, payoff, limits)
        away_mw = jnp.where(is_charge, -battery_mw, battery_mw)
        return jnp.clip(away_mw, 0, jnp.where(is_charge, charge_mw, discharge_mw))

    per_mw = jnp.where(
        is_charge, hours * along.charge_efficiency, -hours / along.discharge_efficiency
    )
    move_mwh = (reached_mw(ladder.far_price) - reached_mw(ladder.near_price)) * per_mw
    return Segments(move_mwh, ladder.cost, storage.retention(stretch.hours))


def most_gap(storage: Storage, stretch: Stretch) -> Array:
    """The most that a plan can lose by the surcharge, `(lanes,)`."""
    most_mwh = stretch.limits.discharge_mw * stretch.hours / storage.discharge_efficiency
    surcharge = _surcharge(storage, stretch, jnp.minimum(_possible_prices(stretch)[-1], 0))
    return lax.stop_gradient(jnp.sum(surcharge * most_mwh, axis=0))


def wanted_move_mwh(value: Array, move_mwh: Array, cost: Array) -> Array:
    """One interval's move for each marginal `value` of stored energy. Lanes are the last axis."""
    total_mwh = jnp.zeros_like(value)
    for k in range(len(cost)):
        cost_k, move_k = (jnp.broadcast_to(v[k], value.shape) for v in (cost, move_mwh))
        total_mwh += jnp.where(value < cost_k if k < len(cost) // 2 else value > cost_k, move_k, 0)
    return total_mwh


def levels_before(
    storage: Storage,
    segments: Segments,
    value: Array,
    levels_mwh: Array,
    counts: Array | None = None,
) -> Array:
    """Take the levels up to which energy has some marginal `value` back from the segments' end.

    `counts` is `(intervals, *value.shape)`, or broadcasts to it: where an interval is not skipped.
    """
    floor_mwh, ceiling_mwh = storage.floor_mwh[None], storage.ceiling_mwh[None]

    def step_back(levels_mwh: Array, inputs: tuple) -> tuple[Array, None]:
        (move_mwh, cost, retention), counts = inputs
        before = (levels_mwh - wanted_move_mwh(value, move_mwh, cost)) * (1 / retention)[None, None]
        before = jnp.where(before < floor_mwh, floor_mwh, before)
        before = jnp.where(before > ceiling_mwh, ceiling_mwh, before)
        return before if counts is None else jnp.where(counts, before, levels_mwh), None

    if not len(segments.cost):
        return levels_mwh
    return scan_ahead(step_back, levels_mwh, jax.tree.map(lambda v: v[::-1], (segments, counts)))[0]


def own_levels(
    storage: Storage, segments: Segments, interval: Array, value: Array, levels_mwh: Array
) -> Array:
    """Take some intervals' levels back from the segments' end to their own.

    `interval` numbers the rows of `value`, their marginal values, and of `levels_mwh`.
    """
    later = jax.tree.map(lambda series: series[1:], segments)
    is_later = jnp.arange(1, len(segments.cost), dtype=interval.dtype)[:, None] > interval[None]
    return levels_before(storage, later, value, levels_mwh, is_later[..., None, None])


def best_moves(segments: Segments, levels_mwh: Array, stored_mwh: Array) -> tuple[Array, Array]:
    """Each interval's move and stored energy, from `own_levels`. Ties go to the least move."""

    def step(stored_mwh: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        move_mwh, level_mwh, retention = inputs
        kept_mwh = stored_mwh * retention
        taken_mwh = jnp.zeros_like(kept_mwh)
        for k in range(len(move_mwh)):
            discharges = k < len(move_mwh) // 2
            wanted_mwh = level_mwh[k] - kept_mwh - taken_mwh
            limits_mwh = (move_mwh[k], 0) if discharges else (0, move_mwh[k])
            part_mwh = jnp.clip(wanted_mwh, *limits_mwh)
            taken_mwh += part_mwh if discharges else jnp.where(taken_mwh < 0, 0, part_mwh)
        return kept_mwh + taken_mwh, (taken_mwh, kept_mwh + taken_mwh)

    return lax.scan(step, stored_mwh, (segments.move_mwh, levels_mwh, segments.retention))[1]


def best_flows(storage: Storage, stretch: Stretch, move_mwh: Array, stored_mwh: Array) -> Flows:
    """The most profitable export for given moves."""
    wanted_mw = merit_order.wanted_export_mw(stretch.payoff, stretch.limits)
    battery_mw = storage.battery_mw(move_mwh, stretch.hours)
    return Flows.nearest(wanted_mw, stretch.limits, battery_mw, stored_mwh)


def _possible_prices(stretch: Stretch) -> list[Array]:
    """Falling: each price of the rest of the payoff, both below the position and above it."""
    payoff, position = stretch.payoff, stretch.payoff.knees[-1]
    others = merit_order.export_prices(payoff._replace(knees=payoff.knees[:-1]))
    prices = [price + position.cost_below for price in others] + [others[-1] - position.cost_above]
    for price in others[:-1]:
        prices = merit_order.merged(prices, price - position.cost_above)
    return merit_order.with_curtailment(prices, payoff, stretch.limits)


def _surcharge(storage: Storage, stretch: Stretch, price: Array) -> Array:
    """Where losing energy would pay, discharging is charged that gain, which keeps costs rising."""
    limits, charge_price = stretch.limits, price
    if limits.must_run_mw is None:  # without imports, it then charges only what it could curtail
        displacing = jnp.maximum(price, stretch.payoff.curtailment_price)
        charge_price = jnp.where(limits.least_output_mw < 0, price, displacing)
    return jnp.maximum(storage.discharge_value(price) - storage.charge_cost(charge_price), 0)
