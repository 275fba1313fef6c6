"""The days before a history's start, which only its made forecasts draw on."""

import datetime as dt
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from hppjax.core.parameters import Numbers, is_traced
from hppjax.data.history import History, columns_of, declared
from hppjax.data.reserve_series import product_of
from hppjax.data.series import Quantity
from hppjax.market.reserve_product import Columns
from hppjax.market.reserves import ANY_VOLUME_MW


def needed_of_past(names: Collection[str]) -> list[str]:
    """Those of a history's series without which its past is of no use."""
    return [k for k in names if k == "spot_price" or declared(k).quantity is Quantity.GENERATION]


def priced_reserves(names: Collection[str]) -> list[Columns]:
    products = dict.fromkeys(filter(None, map(product_of, names)))
    return [own for own in map(Columns, products) if own.price in names]


def after_its_past(history: History) -> History:
    """One history from the past's start, of what forecasts are made from. With no past, itself."""
    past, now = history.past, columns_of(history)
    if past is None:
        return history
    before, step = columns_of(past), dt.timedelta(minutes=history.step_minutes)
    # Whoever replaces a history's series or cuts its arrays may leave a past that no longer fits.
    fits = past.step_minutes == history.step_minutes and before.keys() >= set(needed_of_past(now))
    if not fits or past.start + len(past) * step != history.start:
        return history
    parts = {name: (before[name], now[name]) for name in needed_of_past(now)}
    for own in priced_reserves(now):
        # A reserve with no prices yet was closed.
        volume_mw = np.full(len(past), ANY_VOLUME_MW if own.price in before else 0.0)
        parts[own.price] = before.get(own.price, np.zeros(len(past))), now[own.price]
        parts[own.volume] = (
            before.get(own.volume, volume_mw),
            now.get(own.volume, np.full(len(history), ANY_VOLUME_MW)),
        )
    columns: dict = {name: _joined(*pair) for name, pair in parts.items()}
    return History(start=past.start, step_minutes=history.step_minutes, **columns)


def _joined(first: Numbers, second: Numbers) -> Numbers:
    if is_traced(first) or is_traced(second):
        return jnp.concatenate([jnp.asarray(first, float), jnp.asarray(second, float)])
    return np.concatenate([first, second])
