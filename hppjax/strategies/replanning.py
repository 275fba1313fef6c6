"""Plans made during the day: balancing (Zhu (21)-(37)) and re-dispatch ((38)-(42)).

Once an offer is still free, a deviation in the forecast direction earns or costs the regulation
price, however it is split between offer and imbalance. So offers follow from the plan, and the
plan is a chain over settlement intervals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import ratio
from hppjax.optimise.chain import rolling as deviations
from hppjax.optimise.chain.rolling import Segments, Stretch, segments_of
from hppjax.plant.assets import Plant
from hppjax.plant.dynamics import Flows, Store


class Stages(NamedTuple):
    """What a strategy does after its bid. Static."""

    balancing: bool
    redispatch: bool
    offer_minutes: int
    dispatch_minutes: int | None

    @property
    def plans_again(self) -> bool:
        return self.balancing or self.redispatch


class Offer(NamedTuple):
    up_mw: Array
    down_mw: Array

    def activated_mw(self, premium: Array) -> Array:
        """Zhu (45), with the signals of (25) and (26) from the regulation price less spot."""
        return jnp.where(premium > 0, self.up_mw, jnp.where(premium < 0, -self.down_mw, 0))


class Forecasts(NamedTuple):
    """A day's settlement intervals, `(intervals, lanes)`."""

    bid_mw: Array
    spot_price: Array
    premium: Array  # the regulation price less spot
    day_ahead_mw: Array
    hour_ahead_mw: Array
    hours: Array


class Terms(NamedTuple):
    """What plans optimise, beside the forecasts. Leaves are `(1, lanes)`."""

    plant: Plant
    store: Store
    fee: Array
    end_value: Array
    goal_mwh: Array | None


class Prospect(NamedTuple):
    """A day as it looks at midnight, by offer interval: `(offers, intervals in one, lanes)`.

    It ends with an offer interval of no length, for the last real one to look ahead to.
    """

    bound: Stretch  # with its offers made, on hour-ahead wind, and as yet at the bid
    free: Stretch  # with its offers still to make, on hour-ahead wind
    distant: Segments  # likewise, on day-ahead wind
    premium: Array

    @classmethod
    def of(
        cls, terms: Terms, day: Forecasts, per_offer: int, *, is_two_price: bool, offers: bool
    ) -> "Prospect":
        day = jax.tree.map(lambda series: jnp.pad(series, [(0, per_offer), (0, 0)]), day)
        surplus_price = shortage_price = day.spot_price + day.premium
        if is_two_price:
            surplus_price = day.spot_price + jnp.minimum(day.premium, 0)
            shortage_price = day.spot_price + jnp.maximum(day.premium, 0)
        surviving = terms.store.retention(jnp.cumsum(day.hours[:, :1], axis=0))
        prices = surplus_price - terms.fee, shortage_price + terms.fee
        bound = free = Stretch(day.hour_ahead_mw, day.bid_mw, *prices, day.hours, surviving)
        if offers:
            free = bound._replace(
                surplus_price=jnp.where(day.premium > 0, shortage_price, bound.surplus_price),
                shortage_price=jnp.where(day.premium < 0, surplus_price, bound.shortage_price),
            )
        distant = segments_of(*terms[:2], free._replace(generation_mw=day.day_ahead_mw))
        return jax.tree.map(
            lambda series: series.reshape(-1, per_offer, *series.shape[1:]),
            cls(bound, free, distant, day.premium),
        )

    def at(self, offer: Array) -> "Prospect":
        return jax.tree.map(lambda series: series[offer], self)


def plan_offer_interval(
    terms: Terms,
    day: Prospect,
    number: Array,
    stored_mwh: Array,
    regulation_mw: Array,
    *,
    balancing: bool,
) -> tuple[Flows, Offer, Array]:
    """Plan at the start of an offer interval, in which `regulation_mw` is being activated.

    Returns its schedule, the offer for the next, and the levels at its end that `plan_rest` needs.
    """
    plant, store = terms[:2]
    now, soon = day.at(number), day.at(number + 1)
    count = len(now.premium)
    window = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), _moved(now.bound, regulation_mw[None]), soon.free
    )
    segments = segments_of(plant, store, window)
    worth = deviations.worth_of(segments)
    levels_mwh = _distant_levels(terms, day, number + 2, worth if balancing else worth[:count])
    offer = Offer(jnp.zeros_like(stored_mwh), jnp.zeros_like(stored_mwh))
    flows = Flows(*[jnp.zeros_like(window.hours)] * 4)
    if balancing:
        own_mwh = deviations.own_levels(store, segments, levels_mwh)
        moves = deviations.best_moves(segments, own_mwh, stored_mwh)
        flows = deviations.best_flows(plant, store, window, *moves)
        offer = least_offer(plant, soon, flows.export_mw[count:])
    promised = segments_of(plant, store, _moved(soon.bound, _expected_mw(offer, soon.premium)))
    levels_mwh = deviations.levels_before(store, promised, worth[:count], levels_mwh[:count])
    return jax.tree.map(lambda series: series[:count], flows), offer, levels_mwh


def plan_rest(
    terms: Terms, bound: Stretch, interval: Array, regulation_mw: Array, levels_mwh: Array
) -> Array:
    """The levels at the end of one settlement interval, from those at its offer interval's end."""
    segments = segments_of(*terms[:2], _moved(bound, regulation_mw[None]))
    worth = deviations.worth_of(segments)[interval][None]
    is_later = (jnp.arange(len(levels_mwh)) > interval)[:, None, None, None]
    own_mwh = levels_mwh[interval][None]
    return deviations.levels_before(terms.store, segments, worth, own_mwh, is_later)


def redispatch(
    terms: Terms, rest: Stretch, levels_mwh: Array, stored_mwh: Array, imbalance_mwh: Array
) -> Flows:
    """Zhu (39): the best steady power for the `rest` of the running settlement interval."""
    rest = _moved(rest, -ratio(imbalance_mwh[None], rest.hours))
    moves = deviations.best_moves(segments_of(*terms[:2], rest), levels_mwh, stored_mwh)
    return jax.tree.map(lambda series: series[0], deviations.best_flows(*terms[:2], rest, *moves))


def level_at_midnight(terms: Terms, day: Prospect, stored_mwh: Array, is_ahead: Array) -> Array:
    """Where the best plan for the intervals that are ahead ends, on day-ahead wind.

    Going forwards, the level that is worth reaching at the end's own value needs no other level.
    """
    store = terms.store
    segments = jax.tree.map(lambda series: series.reshape(-1, *series.shape[2:]), day.distant)
    end_worth = terms.end_value * day.bound.surviving[-1, -1:]
    worth = jnp.concatenate([end_worth - jnp.inf, end_worth, end_worth + jnp.inf])

    def step(levels_mwh: Array, inputs: tuple) -> tuple[Array, None]:
        (move_mwh, cost, retention), is_ahead = inputs
        kept_mwh = levels_mwh * retention[None]
        wanted_mwh = kept_mwh + deviations.wanted_move_mwh(worth, move_mwh, cost)
        # Below the floor, it charges what it can.
        least_mwh = jnp.minimum(store.floor_mwh, kept_mwh + jnp.maximum(move_mwh, 0).sum(0)[None])
        reached_mwh = jnp.clip(wanted_mwh, least_mwh, store.ceiling_mwh)
        return jnp.where(is_ahead, reached_mwh, levels_mwh), None

    is_ahead = jnp.pad(is_ahead, (0, len(segments.cost) - len(is_ahead)))
    first_mwh = jnp.stack([stored_mwh] * 3)
    low_mwh, best_mwh, high_mwh = lax.scan(step, first_mwh, (segments, is_ahead))[0]
    return best_mwh if terms.goal_mwh is None else jnp.clip(terms.goal_mwh[0], low_mwh, high_mwh)


def end_levels(terms: Terms, day: Prospect, worth: Array) -> Array:
    """The levels at midnight up to which energy has some `worth`."""
    low_mwh, high_mwh = terms.store.floor_mwh, terms.store.ceiling_mwh
    if terms.goal_mwh is not None:
        low_mwh = high_mwh = jnp.clip(terms.goal_mwh, low_mwh, high_mwh)
    end_worth = terms.end_value * day.bound.surviving[-1, -1:]
    return jnp.where(worth < end_worth[None], high_mwh[None], low_mwh[None])


def _distant_levels(terms: Terms, day: Prospect, first: Array, worth: Array) -> Array:
    """The levels at the start of the offer interval `first`, which a window's plans share."""

    def step_back(levels_mwh: Array, inputs: tuple[Array, Segments]) -> tuple[Array, None]:
        number, segments = inputs

        def sweep(levels_mwh: Array) -> Array:
            return deviations.levels_before(terms.store, segments, worth, levels_mwh)

        return lax.cond(number >= first, sweep, lambda same: same, levels_mwh), None

    distant = jax.tree.map(lambda series: series[2:-1], day.distant)
    numbers = jnp.arange(2, len(day.premium) - 1, dtype=first.dtype)
    return lax.scan(step_back, end_levels(terms, day, worth), (numbers, distant), reverse=True)[0]


def least_offer(plant: Plant, soon: Prospect, export_mw: Array) -> Offer:
    """The largest deviation in each forecast direction, as far as the connection allows it."""
    bid_mw, lasts = soon.bound.position_mw, soon.bound.hours > 0

    def least(is_expected: Array, deviation_mw: Array, room_mw: Array) -> Array:
        largest_mw = jnp.where(is_expected & lasts, deviation_mw, 0).max(axis=0)
        return jnp.maximum(jnp.minimum(largest_mw, room_mw.min(axis=0)), 0)

    return Offer(
        least(soon.premium > 0, export_mw - bid_mw, plant.export_mw - bid_mw),
        least(soon.premium < 0, bid_mw - export_mw, bid_mw + plant.import_mw),
    )


def _expected_mw(offer: Offer, premium: Array) -> Array:
    return Offer(offer.up_mw[None], offer.down_mw[None]).activated_mw(premium)


def _moved(stretch: Stretch, by_mw: Array) -> Stretch:
    return stretch._replace(position_mw=stretch.position_mw + by_mw)
