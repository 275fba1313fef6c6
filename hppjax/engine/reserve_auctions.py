"""Reserve auctions, gate by gate: what a seller sees of each, and what it sells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.engine.periods import scan_rows
from hppjax.market.product import Series
from hppjax.market.reserves import Gate, Volumes, capacity_price
from hppjax.market.rules import reserves_of
from hppjax.optimise.solvers import Solver
from hppjax.strategies.stages import Bid, Book, Holdings, Outlook, Trading


class Sale(NamedTuple):
    held: Holdings
    as_offered: Holdings  # at the last gate, for a bid that closes together with it
    bid: Bid  # the last offer's plan, with the worst status of all


def sell_reserves(
    trading: Trading,
    outlook: Outlook,
    solver: Solver,
    series: Series,
    gates: Sequence[Gate],
    book: Book | None = None,
) -> Sale:
    """At each of the `gates` in turn. What closes later is held as the last plan would sell it."""
    market, before = outlook.market, outlook.holdings
    assert before is not None
    products = reserves_of(market)

    def run_gate(held: Holdings, closes: dict[str, Array]) -> tuple[Holdings, tuple[Bid, Volumes]]:
        offer = trading.offer(outlook._replace(holdings=held), solver, book)
        offered_mw = {
            name: jnp.where(is_sold, held.volume_mw[name], offer.volume_mw[name])
            for name, is_sold in held.is_sold.items()
        }
        volume_mw = dict(offered_mw)
        least_price = offer.least_price or {}
        for product in (product for product in products if product.name in least_price):
            name, price = product.name, capacity_price(product, series, market.reserve_price_factor)
            price = outlook.blocks(product).mean(price, outlook.step_hours)
            # A price of zero is what operators publish when they buy nothing.
            clears = (price > least_price[name]) & (price != 0)
            volume_mw[name] = jnp.where(clears | ~closes[name], offered_mw[name], 0)
        is_sold = {name: was_sold | closes[name] for name, was_sold in held.is_sold.items()}
        held = held._replace(volume_mw=volume_mw, is_sold=is_sold, handover=offer.handover)
        return held, (offer.bid, offered_mw)

    closing = {p.name: np.array([p.name in gate.names for gate in gates]) for p in products}
    held, rows = scan_rows(run_gate, before._replace(duty=None), closing)
    bids, (bid, offered_mw) = rows[0], jax.tree.map(lambda by_gate: by_gate[-1], rows)
    bid = bid._replace(status=bids.status.max(axis=0), gap=bids.gap.max(axis=0))

    def with_duty(held: Holdings) -> Holdings:
        return held._replace(duty=trading.duty(outlook._replace(holdings=held)))

    return Sale(with_duty(held), with_duty(held._replace(volume_mw=offered_mw)), bid)
