"""What the battery's power is worth to the rest of the plant, in one step.

Each MW of net discharge is exported or takes the place of generation, whichever pays more. So its
value falls in stairs: the payoff's prices, with the price of curtailing merged in. The lists here
have a fixed length, so nothing is sorted at run time but by `minimum` and `maximum`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.parameters import Numbers
from hppjax.core.payoff import Payoff
from hppjax.plant.limits import Limits


def export_prices(payoff: Payoff) -> list[Array]:
    """Of one more MWh, from the least export to the most."""
    payoff = _sorted(payoff)
    return [payoff.price_above(knees) for knees in range(len(payoff.knees) + 1)]


def with_curtailment(prices: Sequence[Array], payoff: Payoff, limits: Limits) -> list[Array]:
    """Falling prices of export, as those of the battery's power."""
    return list(prices) if limits.is_fixed else merged(prices, payoff.curtailment_price)


def merged(falling: Sequence[Numbers], value: Numbers) -> list[Array]:
    """A falling list with one more value in its place."""
    inner = [jnp.clip(value, low, high) for high, low in itertools.pairwise(falling)]
    return [jnp.maximum(falling[0], value), *inner, jnp.minimum(falling[-1], value)]


def stair_ends_mw(prices: Sequence[Array], payoff: Payoff, limits: Limits) -> list[Array]:
    """The net discharge at which each of some falling prices gives way to the next.

    They must include all of the battery's. Any other gets a stair of no length.
    """
    return [battery_mw_above(price, payoff, limits) for price in between(prices)]


def between(prices: Sequence[Array]) -> list[Array]:
    """Halfway, so that rounding cannot decide on which side a price falls."""
    return [(high + low) / 2 for high, low in itertools.pairwise(prices)]


def battery_mw_above(price: Array, payoff: Payoff, limits: Limits) -> Array:
    """The net discharge up to which each MWh earns more than `price`."""
    return _battery_mw(payoff, limits, lambda own: own > price)


def most_gainful_mw(payoff: Payoff, limits: Limits) -> Array:
    """The net discharge beyond which more of it loses money."""
    return _battery_mw(payoff, limits, lambda price: price >= 0)


def wanted_export_mw(payoff: Payoff, limits: Limits) -> Array:
    """The export beyond which it pays to curtail."""
    output_mw = _output_mw(payoff, limits, lambda price: price >= payoff.curtailment_price)
    return output_mw - limits.auxiliary_mw


def _battery_mw(payoff: Payoff, limits: Limits, is_taken: Callable[[Numbers], Numbers]) -> Array:
    curtails = is_taken(payoff.curtailment_price)
    used_mw = jnp.where(curtails, limits.least_used_mw, limits.generation_mw)
    return _output_mw(payoff, limits, is_taken) - used_mw


def _output_mw(payoff: Payoff, limits: Limits, is_taken: Callable[[Numbers], Numbers]) -> Array:
    """As far as export goes at the prices that are taken."""
    range_mw = limits.least_output_mw, limits.output_mw
    knees_mw = (knee.export_mw + limits.auxiliary_mw for knee in _sorted(payoff).knees)
    ends_mw = [*(jnp.clip(knee_mw, *range_mw) for knee_mw in knees_mw), range_mw[1]]
    output_mw = range_mw[0]
    for price, end_mw in zip(export_prices(payoff), ends_mw, strict=True):
        output_mw = jnp.where(is_taken(price), end_mw, output_mw)
    return output_mw


def _sorted(payoff: Payoff) -> Payoff:
    """With its knees from the least export to the most."""
    knees = list(payoff.knees)
    for i, j in itertools.combinations(range(len(knees)), 2):
        pick = functools.partial(jnp.where, knees[j].export_mw < knees[i].export_mw)
        knees[i], knees[j] = (jax.tree.map(pick, knees[a], knees[b]) for a, b in ((j, i), (i, j)))
    return payoff._replace(knees=tuple(knees))
