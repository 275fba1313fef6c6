"""Reserve auctions, gate by gate: what a seller sees of each, and what it sells."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.engine.periods import scan_rows
from hppjax.market.product import Series
from hppjax.market.reserves import Gate, capacity_price
from hppjax.market.rules import reserves_of
from hppjax.optimise.solvers import Solver
from hppjax.strategies.stages import Bid, Book, Holdings, Outlook, Trading


def sell_reserves(
    trading: Trading,
    outlook: Outlook,
    solver: Solver,
    series: Series,
    gates: Sequence[Gate],
    book: Book | None = None,
) -> tuple[Holdings, Bid]:
    """At each of the `gates` in turn. Also the last offer's plan, with the worst status of all.

    What closes later is held as that plan would sell it.
    """
    market, before = outlook.market, outlook.holdings
    assert before is not None
    products = reserves_of(market)

    def run_gate(held: Holdings, closes: dict[str, Array]) -> tuple[Holdings, Bid]:
        offer = trading.offer(outlook._replace(holdings=held), solver, book)
        volume_mw = {}
        for product in products:
            name, own_mw = product.name, offer.volume_mw[product.name]
            if offer.least_price is not None:
                price = capacity_price(product, series, market.reserve_price_factor)
                price = outlook.blocks(product).mean(price, outlook.step_hours)
                # A price of zero is what operators publish when they buy nothing.
                clears = (price > offer.least_price[name]) & (price != 0)
                own_mw = jnp.where(clears | ~closes[name], own_mw, 0)
            volume_mw[name] = jnp.where(held.is_sold[name], held.volume_mw[name], own_mw)
        is_sold = {name: was_sold | closes[name] for name, was_sold in held.is_sold.items()}
        held = held._replace(volume_mw=volume_mw, is_sold=is_sold, handover=offer.handover)
        return held, offer.bid

    closing = {p.name: np.array([p.name in gate.names for gate in gates]) for p in products}
    held, bids = scan_rows(run_gate, before._replace(duty=None), closing)
    plan = bids.plan._make(None if part is None else part[-1] for part in bids.plan)
    bid = Bid(plan, bids.status.max(axis=0), bids.gap.max(axis=0), bids.overlaps[-1], {})
    return held._replace(duty=trading.duty(outlook._replace(holdings=held))), bid
