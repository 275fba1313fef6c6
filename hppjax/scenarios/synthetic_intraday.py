"""Intraday prices for the synthetic market. Each adds news to the one before, and no bias."""

import jax.numpy as jnp
from jax import Array

from hppjax.market.intraday import SESSIONS
from hppjax.market.product import Series

# Of each market's news, as shares of the price level. They lie near DK2's in 2024 and Germany's in
# 2021. Continuous prices also foresee part of the imbalance price.
_NEWS = {"ida1": 0.09, "ida2": 0.07, "ida3": 0.06, "id3": 0.1, "id1": 0.06}
_FORESEEN = {"id3": 0.15, "id1": 0.07}
NEWS_CORRELATION = 0.8  # from hour to hour


def intraday_prices(day: Series, news: Array, price_level: Array) -> Series:
    """`news` is `(markets, lanes, hours)`, of unit variance."""
    price, premium, found = day["spot_price"], day["imbalance_price"] - day["spot_price"], {}
    for session, own in zip(SESSIONS.values(), jnp.unstack(news), strict=False):
        price += price_level * _NEWS[session.name] * own
        price += _FORESEEN.get(session.name, 0.0) * premium
        found[session.price] = price
    return found


def within_hours(spot_price: Array, steps_per_hour: int) -> Array:
    """What shorter products add to an hourly price: they follow its ramps. `(lanes, steps)`."""
    ramp = jnp.gradient(spot_price, axis=1)
    place = (jnp.arange(steps_per_hour, dtype=float) + 0.5) / steps_per_hour - 0.5
    return (jnp.asarray(ramp)[..., None] * place[None, None]).reshape(len(spot_price), -1)
