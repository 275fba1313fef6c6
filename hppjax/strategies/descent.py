"""The search for bids and reserves, in all lanes at once.

Ding's modified gradient descent serves plans that count their reserves in full. Where they count
the likely energy, the steps share nothing but that energy, and one chain takes the descent's place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from hppjax.core.lanes import along_steps, any_lane, ratio, transposed, where_lanes
from hppjax.optimise.chain.kernel import Chain
from hppjax.optimise.chain.lowering import chain_for
from hppjax.optimise.chain.on_host import options_of
from hppjax.optimise.chain.solver import best_paths
from hppjax.plant.dynamics import Storage
from hppjax.runtime.cores import on_cpu
from hppjax.runtime.native import Native
from hppjax.scenarios.distributions import Distribution, Logistic, QuantileTable, Uniform
from hppjax.strategies.descent_tables import BACK_TRACKING, MOST_HALVINGS, Lane, Step, Switches
from hppjax.strategies.expected_profit import Offer, Prospect, coarse, grain_of

_KERNEL = "hppjax.strategies.numba_descent:descend_lanes"
_TASK_LANES = 4
_SHIFTED_BIDS = 4  # on each side of the quantile bid


class Method(NamedTuple):
    """Static."""

    iterations: int
    starts: int
    exact: bool
    moves_bids: bool = True  # if not, only the reserves are optimised
    is_conventional: bool = False  # the bidding module then sees the reserves of the turn before
    likely_energy: bool = False


class Room(NamedTuple):
    """What the battery has to offer. `(lanes,)`."""

    storage: Storage
    charge_mw: Array  # (lanes, steps or 1), like the next
    discharge_mw: Array
    initial_mwh: Array

    def chain(self, hours: Array, edges_mw: Sequence[Array], cost: Sequence[Array]) -> Chain:
        """As `chain_for`, for a plan that ends as full as it began."""
        ends = self.initial_mwh, jnp.zeros_like(self.initial_mwh), self.initial_mwh
        return chain_for(self.storage, hours, edges_mw, cost, *ends)


class Descent(NamedTuple):
    offer: Offer
    profits: Array  # (lanes, iterations + 1): at the outset, and after each iteration


class _State(NamedTuple):
    bid_mw: Array
    move_mwh: Array  # of stored energy, if the reserves were used in full
    profit: Array
    stalls: Array  # iterations in a row that found no gain


def best_offer(prospect: Prospect, room: Room, method: Method) -> Descent:
    return (_plan_likely_energy if method.likely_energy else descend)(prospect, room, method)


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
    has_twin = on_cpu() and type(prospect.generation.wind) in (Uniform, Logistic, QuantileTable)
    run = _descend_in_numba if has_twin else _descend
    found = run(prospect, room, method, jnp.asarray(distortion.repeat(lanes, axis=1), float))
    # Among equally good starts the first counts, so that rounding does not choose.
    final = lax.stop_gradient(found.profits[:, -1]).reshape(method.starts, lanes)
    best = jnp.argmax(final >= (final - _rounding(final)).max(axis=0, keepdims=True), axis=0)
    return jax.tree.map(lambda leaf: leaf[best * lanes + jnp.arange(lanes)], found)


def _descend(prospect: Prospect, room: Room, method: Method, distortion: Array) -> Descent:
    storage, (low_mw, high_mw) = along_steps(room.storage), prospect.range_mw()

    def offer_of(bid_mw: Array, move_mwh: Array) -> Offer:
        return Offer.of(bid_mw, storage.battery_mw(move_mwh, prospect.hours))

    def slopes_at(offer: Offer) -> Offer:
        size = _price_size(prospect)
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _descend_in_numba(prospect: Prospect, room: Room, method: Method, distortion: Array) -> Descent:
    generation, storage = prospect.generation, along_steps(room.storage)
    (lanes, steps), dtype = prospect.price.shape, prospect.price.dtype
    (low_mw, high_mw), fields = prospect.range_mw(), prospect._asdict()
    step = Step(
        **{name: 0.0 if v is None else v for name, v in fields.items() if name != "generation"},
        wind_mw=generation.wind_mw,
        certain_mw=generation.certain_mw,
        low_mw=low_mw,
        high_mw=high_mw,
        first_bid_mw=prospect.quantile_bid_mw(),
        charge_mw=room.charge_mw,
        discharge_mw=room.discharge_mw,
        retention=storage.retention(prospect.hours),
        charge_distortion=distortion[0],
        discharge_distortion=distortion[1],
    )
    lane = Lane(
        storage.floor_mwh,
        storage.ceiling_mwh,
        storage.charge_efficiency,
        storage.discharge_efficiency,
        room.initial_mwh[:, None],
        _price_size(prospect),
    )
    quantiles, levels = _table_of(wind := generation.wind)
    switches = Switches(
        method.exact, method.moves_bids, method.is_conventional, type(wind) is Logistic
    )
    options = grain_of(dtype), _rounding_share(dtype), *options_of(2, dtype, method.exact)
    shapes = (lanes, 2, steps), (lanes, method.iterations + 1)
    offers, profits = Native(_KERNEL, options, _TASK_LANES, lane_axis=0)(
        None,
        [
            jnp.stack([jnp.broadcast_to(jnp.asarray(v, dtype), (lanes, steps)) for v in step], 1),
            jnp.broadcast_to(quantiles, (lanes, steps, len(levels))),
            jnp.concatenate(lane, axis=1),
        ],
        [ShapeDtypeStruct(shape, dtype) for shape in shapes],
        [levels.astype(dtype), np.array(switches)],
    )
    return Descent(
        Offer.of(offers[:, 0], storage.battery_mw(offers[:, 1], prospect.hours)), profits
    )


@_descend_in_numba.defjvp
def _descend_jvp(method: Method, primals: tuple, tangents: tuple) -> tuple[Descent, Descent]:
    """The derivative passes through every iteration, and so takes them in JAX."""
    return jax.jvp(lambda *given: _descend(given[0], given[1], method, given[2]), primals, tangents)


def _table_of(wind: Distribution) -> tuple[Array, np.ndarray]:
    """Quantiles and their levels. A logistic distribution has its two parameters in their place."""
    if isinstance(wind, QuantileTable):
        even = np.linspace(0, 1, np.shape(wind.values)[-1])
        return jnp.asarray(wind.values), even if wind.levels is None else np.array(wind.levels)
    return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(wind)), axis=-1), np.arange(2.0)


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
    edges_mw = discharge_mw, jnp.zeros_like(charge_mw), -charge_mw
    chain = room.chain(hours, edges_mw, (out, into))
    return best_paths(chain.in_modes(modes.T), searches).move_mwh


def bidding_module(
    prospect: Prospect, slopes: Offer, reserves: Offer, low_mw: Array, high_mw: Array
) -> Array:
    """Ding (22)-(24): each bid goes as far as the reserves allow, the way that its slope points."""
    least_mw = jnp.minimum(low_mw + reserves.discharge_mw, prospect.export_mw)
    most_mw = jnp.minimum(high_mw - reserves.charge_mw, prospect.export_mw)
    aim_mw = jnp.where(slopes.bid_mw > 0, most_mw, least_mw)
    return jnp.where(slopes.bid_mw != 0, aim_mw, reserves.bid_mw)


class _Ladder(NamedTuple):
    """Offers that move ever more energy one way, from none. Arrays are `(rungs, lanes, steps)`."""

    offers: Offer
    likely_mw: Array
    loss: Array  # (rungs - 1, lanes, steps): of profit, per MWh moved from one rung to the next


def _plan_likely_energy(prospect: Prospect, room: Room, method: Method) -> Descent:
    """The best offers whose mean charge and discharge keep to the battery's limits."""
    storage, bid_mw = along_steps(room.storage), prospect.quantile_bid_mw()
    into, out = (_ladder(prospect, room, method.moves_bids, charges) for charges in (True, False))
    edges_mw = [*out.likely_mw[::-1], *-into.likely_mw[1:]]
    cost = [
        *(-loss * storage.discharge_efficiency for loss in out.loss[::-1]),
        *(loss / storage.charge_efficiency for loss in into.loss),
    ]
    chain = room.chain(*transposed((prospect.hours, edges_mw, cost)))
    move_mwh = best_paths(chain, jnp.ones(len(bid_mw), bool) if method.exact else None).move_mwh
    battery_mw = storage.battery_mw(move_mwh, prospect.hours)
    ladder = jax.tree.map(lambda *sides: jnp.where(battery_mw[None] < 0, *sides), into, out)
    offer = _offer_that_moves(prospect, ladder, jnp.abs(battery_mw))
    alone = prospect.profit(Offer.of(bid_mw, jnp.zeros_like(bid_mw)))
    # The mean keeps to the limits, but single outcomes reach them.
    profit = prospect.profit_within_limits(offer, room.storage, room.initial_mwh)
    return Descent(offer, jnp.stack([alone, profit], axis=1))


def _ladder(prospect: Prospect, room: Room, moves_bids: bool, charges: bool) -> _Ladder:
    """First the reserve grows, since that costs no more imbalance. Then the bid gives way to it."""
    storage, generation = along_steps(room.storage), prospect.generation
    (low_mw, high_mw), best_mw = prospect.range_mw(), prospect.quantile_bid_mw()
    # More than fits between the floor and the ceiling is never moved, however the wind blows.
    usable_mwh = storage.ceiling_mwh - storage.floor_mwh
    fitting_mw = jnp.abs(storage.battery_mw(usable_mwh if charges else -usable_mwh, prospect.hours))
    most_mw = jnp.minimum(room.charge_mw if charges else room.discharge_mw, fitting_mw)
    level, nothing = generation.cdf(best_mw), jnp.zeros_like(best_mw)

    def rung(is_open: Array, shift: Array) -> tuple[Offer, Array, Array]:
        shifted_mw = generation.quantile_mw(jnp.clip(level + shift * (1 - charges - level), 0, 1))
        ends_mw = (low_mw, best_mw) if charges else (best_mw, prospect.export_mw)
        bid_mw = jnp.where(shift > 0, jnp.clip(shifted_mw, *ends_mw), best_mw)
        reach_mw = high_mw - bid_mw if charges else bid_mw - low_mw
        reserve_mw = is_open * jnp.clip(reach_mw, 0, most_mw)
        offer = Offer(bid_mw, *((reserve_mw, nothing) if charges else (nothing, reserve_mw)))
        return offer, is_open * jnp.add(*prospect.likely_mw(offer)), prospect.profit_by_step(offer)

    number = np.arange(2 + _SHIFTED_BIDS * moves_bids)
    rungs = jnp.asarray([number > 0, (number - 1).clip(0) / _SHIFTED_BIDS], float)
    offers, likely_mw, profit = jax.vmap(rung)(*rungs)
    likely_mw = lax.cummax(likely_mw)  # it falls only by rounding
    more_mw, gain = (jnp.diff(lax.stop_gradient(v), axis=0) for v in (likely_mw, profit))
    counts = more_mw > _rounding_mw(prospect)[None]
    loss = coarse(ratio(-gain, more_mw * prospect.hours[None]), _price_size(prospect)[None])
    # A chain needs rising costs, also between rungs so close that rounding decides theirs.
    loss = lax.cummax(jnp.where(counts, lax.stop_gradient(loss), -jnp.inf))
    least = jnp.where(counts.any(axis=0), loss.min(axis=0, where=counts, initial=jnp.inf), 0)
    return _Ladder(offers, likely_mw, jnp.maximum(loss, least[None]))


def _offer_that_moves(prospect: Prospect, ladder: _Ladder, likely_mw: Array) -> Offer:
    """By bisection between two rungs."""
    beyond_mw, rounding_mw = ladder.likely_mw - likely_mw[None], _rounding_mw(prospect)[None]
    upper = jnp.sum(beyond_mw[:-1] < -rounding_mw, axis=0, keepdims=True)
    is_on_rung = jnp.take_along_axis(beyond_mw <= rounding_mw, upper, 0)[0]
    below, above = (
        Offer(*(jnp.take_along_axis(mw, rung, 0)[0] for mw in ladder.offers))
        for rung in (jnp.maximum(upper - 1, 0), upper)
    )

    def between(share: Array) -> Offer:
        return jax.tree.map(lambda low, high: low + share * (high - low), below, above)

    def excess_mw(share: Array) -> Array:
        return jnp.add(*prospect.likely_mw(between(share))) - likely_mw

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, width = state
        is_short = excess_mw(share + width) < 0
        return jnp.where(is_short, share + width, share), width / 2

    start = jnp.zeros_like(likely_mw), jnp.array(0.5, float)
    share = lax.fori_loop(0, jnp.finfo(likely_mw.dtype).nmant, halve, start)[0]
    # Bisection has no derivative. This adds nothing but that of the root.
    off_mw, slope_mw = jax.jvp(excess_mw, (share,), (jnp.ones_like(share),))
    share -= ratio(off_mw - lax.stop_gradient(off_mw), lax.stop_gradient(slope_mw))
    return between(jnp.where(is_on_rung, 1, share))


def _rounding_mw(prospect: Prospect) -> Array:
    """Of a likely power, which is a difference of terms as large as the generation."""
    size_mw = prospect.generation.wind_mw + jnp.abs(prospect.generation.certain_mw)
    return (1e-9 if size_mw.dtype == jnp.float64 else 1e-5) * size_mw


def _price_size(prospect: Prospect) -> Array:
    prices = jnp.abs(prospect.up_price) + jnp.abs(prospect.down_price) + prospect.wear_cost
    return prices.max(axis=1, keepdims=True)


def _back_track(profit_at: Callable[[Array], Array], to_beat: Array, is_wanted: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... at which the profit beats `to_beat`, or 0."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, found = state
        length = jnp.full_like(to_beat, BACK_TRACKING) ** tried
        gains = is_wanted & (found == 0) & (profit_at(length) > to_beat)
        return tried + 1, jnp.where(gains, length, found)

    def goes_on(state: tuple[Array, Array]) -> Array:
        return (state[0] < MOST_HALVINGS) & (is_wanted & (state[1] == 0)).any()

    return lax.while_loop(goes_on, halve, (jnp.zeros(()), jnp.zeros_like(to_beat)))[1]


def _rounding(size: Array) -> Array:
    return _rounding_share(size.dtype) * jnp.abs(size)


def _rounding_share(dtype: np.dtype) -> float:
    return 1e-11 if dtype == jnp.float64 else 2e-6
