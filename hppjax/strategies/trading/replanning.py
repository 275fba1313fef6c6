"""A trader's new plan, for a day whose auctions have cleared. Series are `(steps, lanes)`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import transposed
from hppjax.core.payoff import Knee, Payoff, total_payoff
from hppjax.market.intervals import interval_mean
from hppjax.market.intraday import Session
from hppjax.optimise.chain.value_curve import Grid
from hppjax.plant.limits import Conditions, limits_of
from hppjax.strategies.stages import Book, Guide, Nearer, Outlook
from hppjax.strategies.trading import costs, midnight
from hppjax.strategies.trading.auctions import expected_price
from hppjax.strategies.trading.control import Choice, Guidance, Quote, StoredValue
from hppjax.strategies.trading.valuation import Horizon, Options, value_day

# With no auction: the share of a surprise in the price that lasts, up to so many grid widths.
_LASTING, _MOST_LASTING = 0.7, 1.5


def guide(
    options: Options,
    outlook: Outlook,
    book: Book,
    session: Session | None,
    nearer: Nearer,
) -> Guide:
    """Later steps are expected to trade in the continuous `session`, or else to deviate."""
    market, horizon, step_ahead = outlook.market, Horizon.of(options, outlook), nearer.a_step_ahead
    payoff, grid = horizon.payoff, Grid.around(horizon.payoff.price)
    has_position = market.bid_minutes is not None
    # A continuous trade has met a newer price than any that the controller knows.
    may_deviate = not has_position or (market.deliberate_imbalance and session is None)

    def deviating(seen: Outlook, spreads: str) -> tuple:
        imbalance = costs.imbalance(seen, spreads, grid, may_deviate=may_deviate)
        return (imbalance, *costs.dead_band(seen)) if has_position else ()

    knees = deviating(outlook, "planned")
    if session is not None:
        instead = costs.imbalance(outlook, "usual", grid, may_deviate=False)
        cap = costs.cap(
            transposed(book.most_mw), grid, instead if market.deliberate_imbalance else None
        )
        knees = (costs.spread(outlook), *cap)
        payoff = payoff._replace(price=expected_price(outlook, book, session).T)
    knees = costs.around(book.plan.export_mw.T, *knees)
    horizon = horizon._replace(payoff=total_payoff(payoff, Payoff(knees=knees)))
    end = midnight.once_cleared(options, outlook, book.memo)
    valued = value_day(horizon, end, outlook.midnight_mwh)

    by_step = functools.partial(_spread_over, horizon.hours.shape)
    curve = valued.by_interval._replace(grid=by_step(valued.by_interval.grid))
    surviving, wear_cost = by_step((horizon.surviving, valued.horizon.storage.wear_cost))
    value = StoredValue(curve, surviving, wear_cost, horizon.duty)
    surprise = None
    if not has_position:
        surprise = (step_ahead.expected["spot_price"] - outlook.expected["spot_price"]).T
        most = _MOST_LASTING * grid.width[None]
        surprise = jnp.clip(_LASTING * surprise, -most, most)
    present = transposed(step_ahead.payoff), deviating(step_ahead, "next"), surprise
    step_payoff, step_knees, surprise = by_step(present)
    quotes = None if session is None else _quotes(options, nearer.an_hour_ahead, value, knees)
    guidance = Guidance(value, step_payoff, step_knees, surprise, may_deviate=may_deviate)
    is_free = may_deviate and outlook.plant.ramp_mw_per_hour is None and horizon.duty is None
    if not is_free or outlook.intervals.steps_per_settlement > 1:
        return Guide(guidance, quotes)

    def choice(own: Guidance, present: Conditions, position_mw: Array) -> Choice:
        limits, hours = limits_of(outlook.plant, present), outlook.intervals.step_minutes / 60
        return own.choice(options, outlook.storage, limits, position_mw, hours)

    # No step's choice then depends on an earlier one, and all at once are far quicker.
    return Guide(jax.vmap(choice)(guidance, nearer.present, book.plan.export_mw.T), quotes)


def _quotes(options: Options, seen: Outlook, value: StoredValue, knees: tuple[Knee, ...]) -> Quote:
    """By settlement interval."""
    steps, near = seen.intervals.steps_per_settlement, Horizon.of(options, seen)
    payoff = total_payoff(near.payoff._replace(price=None), Payoff(knees=knees))
    terms = _spread_over(near.hours.shape, (payoff, near.limits, near.hours * steps))
    return Quote(
        jax.tree.map(lambda v: v[steps - 1 :: steps], value),
        *jax.tree.map(lambda v: interval_mean(v.T, steps).T, terms),
    )


def _spread_over(shape: tuple[int, ...], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), tree)
