"""The series of a reserve product. Users name their own, so a name's ending declares its series."""

import functools

from hppjax.data import fallbacks
from hppjax.data.series import Declared, Known, Quantity
from hppjax.market.reserve_product import Columns, is_product_name
from hppjax.market.rules import Market, reserves_of


def series_of_product(product: str) -> dict[str, Declared]:
    own = Columns(product)
    price, early = Quantity.RESERVE_PRICE, Known.AT_GATE_CLOSURE
    return {
        own.price: Declared(price, Known.AFTERWARDS, None, None, None),
        own.forecast: Declared(price, early, own.price, own.price, fallbacks.yesterdays(own.price)),
        own.volume: Declared(Quantity.POWER, early, None, None, None),
        own.activation: Declared(Quantity.ACTIVATION, Known.NEVER, None, None, None),
    }


ENDINGS = tuple(series_of_product(""))


def series_of_reserves(market: Market) -> dict[str, Declared]:
    return {k: v for own in reserves_of(market) for k, v in series_of_product(own.name).items()}


def stem_of(name: str) -> str:
    """What comes before a reserve's ending. Empty if there is no such ending."""
    return next((name.removesuffix(ending) for ending in ENDINGS if name.endswith(ending)), "")


@functools.lru_cache(maxsize=1024)
def product_of(name: str) -> str | None:
    """Whose series it is."""
    stem = stem_of(name)
    return stem if is_product_name(stem) else None


def ignored_notice(name: str, cause: str) -> str:
    """For a column that cannot be used. Selling its reserve turns the cause into an error."""
    return f"Ignored {name}: {cause}"
