"""What a step pays: the one definition that plans optimise and settlement pays out."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.parameters import Numbers


class Knee(NamedTuple):
    """A charge for each MWh by which export is off `export_mw`.

    Either cost may be negative, but not their sum: that keeps the payoff concave.
    """

    export_mw: Array
    cost_below: Array
    cost_above: Array

    def cost_per_hour(self, export_mw: Array) -> Array:
        above_mw = export_mw - self.export_mw
        return jnp.where(above_mw < 0, -self.cost_below, self.cost_above) * above_mw


class Payoff(NamedTuple):
    """Money an hour, concave and piecewise linear in the export x, for generation g that is used:

        price x + premium g - sum of each knee's cost at x

    All arrays broadcast against each other. A term that is None costs no time.
    """

    price: Numbers = None
    knees: tuple[Knee, ...] = ()
    premium: Numbers = None

    def per_hour(self, export_mw: Array, used_mw: Array) -> Array:
        sales = None if self.price is None else self.price * export_mw
        premiums = None if self.premium is None else self.premium * used_mw
        return _total([sales, premiums, *(-knee.cost_per_hour(export_mw) for knee in self.knees)])

    def price_above(self, knees: int) -> Array:
        """What one more MWh of export earns above the first so many knees, and below the others."""
        terms = (-k.cost_above if i < knees else k.cost_below for i, k in enumerate(self.knees))
        return _total([self.price, *terms])

    @property
    def lowest_price(self) -> Array:
        return self.price_above(len(self.knees))

    @property
    def largest_price(self) -> Array:
        """In size, of any MWh of export."""
        return jnp.maximum(jnp.abs(self.price_above(0)), jnp.abs(self.lowest_price))

    @property
    def curtailment_price(self) -> Numbers:
        """What each MWh of generation that is curtailed earns: it loses its premium."""
        return 0.0 if self.premium is None else -self.premium


def total_payoff(*parts: Payoff) -> Payoff:
    return Payoff(
        _total(part.price for part in parts),
        tuple(knee for part in parts for knee in part.knees),
        _total(part.premium for part in parts),
    )


def _total(terms: Iterable[Numbers]) -> Numbers:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None
