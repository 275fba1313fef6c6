"""The expected profit of a bid and its reserves under two-price settlement (Ding (3), (12))."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import ratio
from hppjax.scenarios.distributions import Distribution


def coarse(values: Array, size: Array | float) -> Array:
    """Without the digits that rounding decides, so that a tie falls the same way in any batch."""
    grain = size * 2.0 ** (-32 if values.dtype == jnp.float64 else -16)
    return jnp.round(ratio(values, jnp.asarray(grain))) * grain


class Generation(NamedTuple):
    """Uncertain wind and a part that is taken as certain, in MW. Arrays are `(lanes, steps)`."""

    wind: Distribution
    wind_mw: Array
    certain_mw: Array

    def quantile_mw(self, level: Array) -> Array:
        return self.certain_mw + self.wind_mw * self.wind.quantile(level)

    def cdf(self, mw: Array) -> Array:
        if_calm = jnp.where(mw >= self.certain_mw, 1, 0)
        return jnp.where(self.wind_mw > 0, self.wind.cdf(coarse(self._share(mw), 1)), if_calm)

    def excess_mw(self, mw: Array) -> Array:
        with_wind = self.wind_mw * self.wind.expected_excess(self._share(mw))
        return jnp.where(self.wind_mw > 0, with_wind, jnp.maximum(self.certain_mw - mw, 0))

    def _share(self, mw: Array) -> Array:
        return ratio(mw - self.certain_mw, self.wind_mw)


class Offer(NamedTuple):
    bid_mw: Array
    charge_mw: Array  # the reserves
    discharge_mw: Array


class Prospect(NamedTuple):
    """All that the expected profit depends on. Arrays broadcast to `(lanes, steps)`."""

    generation: Generation
    price: Array
    up_price: Array
    down_price: Array
    hours: Array
    export_mw: Array
    wear_cost: Array
    # 1 if the battery can take what the connection cannot, and 0 if it has a line of its own.
    is_joint: Array
    premium: Array | None = None  # on generation, which curtailment loses
    auxiliary_mw: Array | None = None  # by which `generation` is lower

    def quantile_bid_mw(self) -> Array:
        """The best bid without a battery, or the median where up and down prices are equal."""
        spread = self.up_price - self.down_price
        level = jnp.where(spread > 0, ratio(self.price - self.down_price, spread), 0.5)
        return jnp.minimum(self.generation.quantile_mw(jnp.clip(level, 0, 1)), self.export_mw)

    def profit(self, offer: Offer) -> Array:
        """`(lanes,)`. Beyond (3), a surplus above the connection is curtailed, and use wears."""
        low_mw, high_mw, limit_mw = self._corners_mw(offer)
        certain_mw = self.generation.certain_mw  # below zero with an auxiliary load
        least_mw = jnp.zeros_like(low_mw) + jnp.where(certain_mw < 0, certain_mw, 0)
        points_mw = (least_mw, low_mw, high_mw, limit_mw)
        mean_mw, above_low_mw, above_high_mw, curtailed_mw = map(
            self.generation.excess_mw, points_mw
        )
        shortage_mw = above_low_mw + low_mw - (mean_mw + least_mw)
        above_bid_mw = self.generation.excess_mw(offer.bid_mw)
        used_mw = 2 * above_bid_mw + offer.discharge_mw - above_low_mw - above_high_mw
        per_hour = (
            self.price * offer.bid_mw
            - self.up_price * shortage_mw
            + self.down_price * (above_high_mw - curtailed_mw)
            - self.wear_cost * used_mw
        )
        if self.premium is not None:
            drawn_mw = 0.0 if self.auxiliary_mw is None else self.auxiliary_mw
            per_hour += self.premium * (mean_mw + least_mw + drawn_mw - curtailed_mw)
        return jnp.sum(per_hour * self.hours, axis=-1)

    def slopes(self, offer: Offer) -> Offer:
        """Of the profit, per MW and hour."""
        points_mw = (offer.bid_mw, *self._corners_mw(offer))
        below_bid, below_low, below_high, below_limit = map(self.generation.cdf, points_mw)
        discharge = (self.up_price - self.wear_cost) * below_low
        charge = -(self.down_price + self.wear_cost) * (1 - below_high)
        bid = (
            self.price - discharge + charge + self.wear_cost * 2 * (1 - below_bid) - self.wear_cost
        )
        saved = self.down_price if self.premium is None else self.down_price + self.premium
        return Offer(bid, charge + self.is_joint * saved * (1 - below_limit), discharge)

    def _corners_mw(self, offer: Offer) -> tuple[Array, Array, Array]:
        """The generation at which shortage ends, surplus starts, and curtailment starts."""
        limit_mw = self.export_mw + self.is_joint * offer.charge_mw
        return offer.bid_mw - offer.discharge_mw, offer.bid_mw + offer.charge_mw, limit_mw
