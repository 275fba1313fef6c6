"""Ding's modified gradient descent over bids and reserves, for all lanes and starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.lanes import along_steps, any_lane, transposed, where_lanes
from hppjax.optimise.chain.lowering import chain_for
from hppjax.optimise.chain.solver import best_paths
from hppjax.plant.dynamics import Storage
from hppjax.strategies.expected_profit import Offer, Prospect, coarse

_BACK_TRACKING = 0.5
_MOST_HALVINGS = 30


class Method(NamedTuple):
    """Static."""

    iterations: int
    starts: int
    exact: bool
    moves_bids: bool = True  # if not, only the reserves are optimised
    is_conventional: bool = False  # the bidding module then sees the reserves of the turn before


class Room(NamedTuple):
    """What the battery has to offer. `(lanes,)`."""

    storage: Storage
    charge_mw: Array  # (lanes, steps or 1), like the next
    discharge_mw: Array
    initial_mwh: Array


class Descent(NamedTuple):
    offer: Offer
    profits: Array  # (lanes, iterations + 1): at the outset, and after each iteration


class _State(NamedTuple):
    bid_mw: Array
    move_mwh: Array  # of stored energy, if the reserves were used in full
    profit: Array
    stalls: Array  # iterations in a row that found no gain


def descend(prospect: Prospect, room: Room, method: Method) -> Descent:
    """The best of several starts. The first is the paper's; the others distort its first step."""
    lanes, steps = prospect.price.shape
    prospect, room = jax.tree.map(
        lambda leaf: jnp.concatenate(
            [jnp.broadcast_to(leaf, (lanes, *leaf.shape[1:]))] * method.starts
        ),
        (prospect, room),
    )
    distortion = np.random.default_rng(0).uniform(0.3, 1.7, (2, method.starts, steps))
    distortion[:, 0] = 1
    found = _descend(prospect, room, method, jnp.asarray(distortion.repeat(lanes, axis=1), float))
    # Among equally good starts the first counts, so that rounding does not choose.
    final = lax.stop_gradient(found.profits[:, -1]).reshape(method.starts, lanes)
    best = jnp.argmax(final >= (final - _rounding(final)).max(axis=0, keepdims=True), axis=0)
    return jax.tree.map(lambda leaf: leaf[best * lanes + jnp.arange(lanes)], found)


def _descend(prospect: Prospect, room: Room, method: Method, distortion: Array) -> Descent:
    storage, generation = along_steps(room.storage), prospect.generation
    low_mw, high_mw = (generation.quantile_mw(jnp.full_like(prospect.price, end)) for end in (0, 1))
    low_mw = jnp.minimum(low_mw, prospect.export_mw)
    high_mw = jnp.where(prospect.is_joint > 0, high_mw, jnp.minimum(high_mw, prospect.export_mw))

    def offer_of(bid_mw: Array, move_mwh: Array) -> Offer:
        battery_mw = storage.battery_mw(move_mwh, prospect.hours)
        return Offer(bid_mw, jnp.maximum(-battery_mw, 0), jnp.maximum(battery_mw, 0))

    prices = jnp.abs(prospect.up_price) + jnp.abs(prospect.down_price) + prospect.wear_cost

    def slopes_at(offer: Offer) -> Offer:
        size = prices.max(axis=1, keepdims=True)
        return Offer(*lax.stop_gradient([coarse(v, size) for v in prospect.slopes(offer)]))

    def iterate(state: _State, is_first: Array) -> _State:
        offer = offer_of(state.bid_mw, state.move_mwh)
        slopes = slopes_at(offer)
        factors = jnp.where(is_first, distortion, 1)
        is_distorted = (factors != 1).any(axis=(0, 2))
        # A step to other modes may lose at any length. One within the present modes cannot.
        keeps_modes = (state.stalls > 0) | (not method.exact)
        modes = jnp.sign(coarse(state.move_mwh, storage.ceiling_mwh))
        aim_mwh = storage_module(
            room,
            prospect.hours,
            Offer(slopes.bid_mw, slopes.charge_mw * factors[0], slopes.discharge_mw * factors[1]),
            Offer(state.bid_mw, high_mw - state.bid_mw, state.bid_mw - low_mw),
            jnp.where(keeps_modes[:, None], modes, 0).astype(jnp.int8),
            state.stalls < 2 if method.exact else None,
        )
        aim_mw = state.bid_mw
        if method.moves_bids:
            seen = offer if method.is_conventional else offer_of(state.bid_mw, aim_mwh)
            # The slope at the new reserves is the better guide, but only the old one surely gains.
            slopes = where_lanes(state.stalls > 0, slopes, slopes_at(seen))
            aim_mw = bidding_module(prospect, slopes, seen, low_mw, high_mw)

        def moved(length: Array) -> _State:
            # Net moves are blended, so the battery's limits hold even where a mode changes.
            bid_mw = state.bid_mw + length[:, None] * (aim_mw - state.bid_mw)
            move_mwh = state.move_mwh + length[:, None] * (aim_mwh - state.move_mwh)
            profit = prospect.profit(offer_of(bid_mw, move_mwh))
            return _State(bid_mw, move_mwh, profit, jnp.zeros_like(state.stalls))

        to_beat = jnp.where(is_distorted, -jnp.inf, state.profit + _rounding(state.profit))
        length = _back_track(lambda length: moved(length).profit, to_beat, state.stalls < 2)
        return where_lanes(length > 0, moved(length), state._replace(stalls=state.stalls + 1))

    def iterate_unless_done(state: _State, is_first: Array) -> tuple[_State, Array]:
        state = lax.cond(any_lane(state.stalls < 2), iterate, lambda s, _: s, state, is_first)
        return state, state.profit

    bid_mw = prospect.quantile_bid_mw()
    nothing = jnp.zeros_like(bid_mw)
    profit = prospect.profit(Offer(bid_mw, nothing, nothing))
    first = _State(bid_mw, nothing, profit, jnp.zeros(len(bid_mw), jnp.int32))
    last, profits = lax.scan(iterate_unless_done, first, jnp.arange(method.iterations) == 0)
    return Descent(offer_of(*last[:2]), jnp.concatenate([profit[None], profits]).T)


def storage_module(
    room: Room, hours: Array, slopes: Offer, most: Offer, modes: Array, searches: Array | None
) -> Array:
    """Ding (13)-(21): the moves that are best at these slopes, and end as full as they began."""
    storage = room.storage
    hours, slopes, most = transposed((hours, slopes, most))
    charge_mw = jnp.clip(most.charge_mw, 0, room.charge_mw.T)
    discharge_mw = jnp.clip(most.discharge_mw, 0, room.discharge_mw.T)
    out = slopes.discharge_mw * storage.discharge_efficiency[None]
    into = -slopes.charge_mw / storage.charge_efficiency[None]
    chain = chain_for(
        storage,
        hours,
        (discharge_mw, jnp.zeros_like(charge_mw), -charge_mw),
        (out, into),
        room.initial_mwh,
        jnp.zeros_like(room.initial_mwh),
        room.initial_mwh,
    )
    return best_paths(chain.in_modes(modes.T), searches).move_mwh


def bidding_module(
    prospect: Prospect, slopes: Offer, reserves: Offer, low_mw: Array, high_mw: Array
) -> Array:
    """Ding (22)-(24): each bid goes as far as the reserves allow, the way that its slope points."""
    least_mw = jnp.minimum(low_mw + reserves.discharge_mw, prospect.export_mw)
    most_mw = jnp.minimum(high_mw - reserves.charge_mw, prospect.export_mw)
    aim_mw = jnp.where(slopes.bid_mw > 0, most_mw, least_mw)
    return jnp.where(slopes.bid_mw != 0, aim_mw, reserves.bid_mw)


def _back_track(profit_at: Callable[[Array], Array], to_beat: Array, is_wanted: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... at which the profit beats `to_beat`, or 0."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, found = state
        length = jnp.full_like(to_beat, _BACK_TRACKING) ** tried
        gains = is_wanted & (found == 0) & (profit_at(length) > to_beat)
        return tried + 1, jnp.where(gains, length, found)

    def goes_on(state: tuple[Array, Array]) -> Array:
        return (state[0] < _MOST_HALVINGS) & (is_wanted & (state[1] == 0)).any()

    return lax.while_loop(goes_on, halve, (jnp.zeros(()), jnp.zeros_like(to_beat)))[1]


def _rounding(size: Array) -> Array:
    return (1e-11 if size.dtype == jnp.float64 else 2e-6) * jnp.abs(size)
