"""The prices of one study must be in one currency."""

from collections.abc import Mapping

from hppjax.core.errors import InputError
from hppjax.data.history import declared
from hppjax.data.reserve_series import product_of
from hppjax.readers.history_columns import ReadSeries
from hppjax.readers.series.units import are_one_currency


def currency_of(series: Mapping[str, ReadSeries], target: str = "") -> str:
    """What the prices are in, if their files tell. A `scale` converts to that, or to `target`."""
    prices = {
        k: own for k, own in series.items() if declared(k).quantity.is_money and own.unit.currency
    }
    as_read = {name: price.unit.currency for name, price in prices.items() if not price.is_scaled}
    if not are_one_currency(as_read.values()):
        found = ", ".join(f"{name} in {currency}" for name, currency in as_read.items())
        raise InputError(
            f"The prices are in two currencies: {found}. Choose other columns, or convert with "
            "scale: the exchange rate."
        )
    # A reserve's scale may be for its blocks alone.
    converted = {
        k: own.unit[:3] for k, own in prices.items() if own.is_scaled and not product_of(k)
    }
    for name, currency in as_read.items():
        for other, unit in converted.items():
            if unit == prices[name].unit[:3] and currency != target:
                raise InputError(
                    f"{name} and {other} are both in {currency}, but only {other} has a scale, "
                    f"which leaves two currencies. Give {name} a scale too, if only 1."
                )
    return max(as_read.values(), default="")
