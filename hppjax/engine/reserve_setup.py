"""Check a backtest's reserves against its data, and put their gates in order."""

from collections.abc import Iterator

from hppjax.core.errors import InputError
from hppjax.core.parameters import is_known_positive, is_known_zero, is_traced
from hppjax.market.reserve_product import ACTIVATION_PRICES, Columns, may_be_called
from hppjax.market.reserves import Gate, gates_of
from hppjax.market.rules import Market, reserves_of
from hppjax.scenarios.activation import with_activation_signal
from hppjax.scenarios.source import Prepared
from hppjax.strategies.base import Parts

_USUAL_AUCTION_HOUR = 12.0


def gates_for(market: Market, parts: Parts) -> tuple[Gate, ...]:
    """Foresight learns nothing from one gate to the next, so for it they are one."""
    products, hour = reserves_of(market), market.gate_closure_hour
    if products and parts.forecaster.peeks_at_prices:
        return (Gate(0.0, tuple(product.name for product in products), False),)
    if market.bid_minutes is None:
        return gates_of(products, None)
    # The order is part of the compiled program, so a traced hour cannot change it.
    return gates_of(products, _USUAL_AUCTION_HOUR if is_traced(hour) else float(hour))


def with_reserves(prepared: Prepared, market: Market, seed: int) -> Prepared:
    """With the signal that calls them, and their notices."""
    products = reserves_of(market)
    for product in products:
        if (price := Columns(product.name).price) in prepared.lacks:
            raise InputError(
                f"The market's reserves name {product.name!r}, but the history has no {price} "
                "column, or the scenario model drops it, as Markov does. Add one, give it a source "
                f"as [data.{price}] does in a study, or leave that reserve out."
            )
    drawn = [
        p.name
        for p in products
        if may_be_called(p) and Columns(p.name).activation in prepared.lacks
    ]
    notices = (*prepared.notices, *_notices(prepared, market, drawn))
    prepared = prepared._replace(notices=notices)
    return with_activation_signal(prepared, seed) if drawn else prepared


def _notices(prepared: Prepared, market: Market, drawn: list[str]) -> Iterator[str]:
    products = reserves_of(market)
    if unknown := [p.name for p in products if Columns(p.name).volume in prepared.lacks]:
        yield (
            f"No market volumes for {', '.join(unknown)}: every offer is assumed to clear in full, "
            f"at the published price. For a cap, add columns such as {Columns(unknown[0]).volume}."
        )
    if uncapped := [p.name for p in products if p.name not in unknown and p.market_share is None]:
        yield (
            f"No market_share for {', '.join(uncapped)}: every offer is assumed to clear in full, "
            "however small the market."
        )
    for product in products:
        hours_alone = (product.up_hours, product.up_power), (product.down_hours, product.down_power)
        if any(is_known_positive(hours) and is_known_zero(mw) for hours, mw in hours_alone):
            yield f"{product.name} needs energy but no power, so no rating limits its volume."
    paid = {name for p in products for name in ACTIVATION_PRICES[p.activation_price] or ()}
    if made := sorted(paid & prepared.lacks):
        yield f"No {' or '.join(made)}: activated energy is settled at what the other prices imply."
    if drawn:
        yield f"No activation series for {', '.join(drawn)}: calls are drawn at the mean rates."
