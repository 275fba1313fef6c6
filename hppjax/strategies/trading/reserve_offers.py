"""A trader's reserve offers: the day's reserves and energy, optimised together.

Series are `(lanes, steps)`.
"""

import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import ratio, transposed
from hppjax.core.payoff import Payoff, total_payoff
from hppjax.core.status import Status
from hppjax.market.reserve_product import ReserveProduct
from hppjax.market.reserves import capacity_price, most_volume_mw
from hppjax.market.rules import reserves_of
from hppjax.optimise.chain.value_curve import Grid
from hppjax.optimise.problem import Problem
from hppjax.optimise.reserves import Reserve
from hppjax.optimise.solvers import Solver
from hppjax.strategies.bidders import solved_bid
from hppjax.strategies.stages import Book, Offer, Outlook
from hppjax.strategies.trading import costs, midnight
from hppjax.strategies.trading.reserve_needs import Rates, planned_needs, sure_limits
from hppjax.strategies.trading.valuation import Options

_SOLD_PRICE = 10.0  # times all others: what is sold already gives way to nothing that pays
_LEAST_VOLUME = 1e-5  # of the battery's power: less is a solver's rounding
# The reserve price, in widths of the grid, at which a day ends midway between its two aims.
_EVEN_PRICE = 0.03


def offer_reserves(options: Options, outlook: Outlook, solver: Solver, book: Book | None) -> Offer:
    """`book` is what has cleared of energy, for a gate after the auction."""
    held, products = outlook.holdings, reserves_of(outlook.market)
    assert held is not None
    if not options.foresight:
        outlook = _as_promised(outlook, book)
        solver = solver._replace(exact=False)
    problem = stacked_problem(options, outlook, *_end(options, outlook))
    if book is not None:
        position_mw, grid = outlook.mean(book.plan.export_mw), Grid.around(problem.payoff.price.T)
        knee = outlook.mean(transposed(costs.leaving_position(outlook, grid)))
        payoff = total_payoff(problem.payoff, Payoff(knees=costs.around(position_mw, knee)))
        problem = problem._replace(payoff=payoff)
    answer = solver.solve(problem)
    least_mw = _LEAST_VOLUME * outlook.storage.power_mw[:, None]
    volume_mw = {
        name: outlook.by_step(jnp.where((mw > least_mw) & (problem.step_hours > 0), mw, 0))
        for name, mw in answer.schedule.reserve_mw.items()
    }
    has_limits = options.price_limits and not options.foresight
    least_price = {p.name: _break_even_price(p, outlook) for p in products} if has_limits else None
    bid = solved_bid(answer)
    if not options.foresight:  # no plan on forecasts is proven, so only a failure is worth telling
        status = jnp.where(bid.status < Status.UNSOLVED.value, Status.OPTIMAL.value, bid.status)
        bid = bid._replace(status=status, gap=jnp.zeros_like(bid.gap))
    return Offer(volume_mw, least_price, answer.schedule.stored_mwh[:, -1], bid)


def stacked_problem(
    options: Options, outlook: Outlook, end_value: Array, goal_mwh: Array | None
) -> Problem:
    held, market, products = outlook.holdings, outlook.market, reserves_of(outlook.market)
    assert held is not None
    outlook = outlook._replace(holdings=held._replace(duty=None))
    problem, spot = outlook.problem(end_value, goal_mwh), outlook.expected["spot_price"]
    prices = {
        p.name: capacity_price(p, outlook.expected, market.reserve_price_factor) for p in products
    }
    others = sum(jnp.abs(own).max(axis=1, keepdims=True) for own in (spot, *prices.values()))
    sold_price = lax.stop_gradient(_SOLD_PRICE * (others + outlook.storage.wear_cost[:, None] + 1))

    def reserve(product: ReserveProduct) -> Reserve:
        name, rates, blocks = product.name, Rates.of(product, outlook), outlook.blocks(product)
        price = jnp.where(held.is_sold[name], sold_price, prices[name] + _paid(product, outlook))
        most_mw = most_volume_mw(product, outlook.expected)
        most_mw = jnp.where(held.is_sold[name], held.volume_mw[name], most_mw)
        opens = jnp.diff(blocks.number[:: outlook.intervals.steps_per_bid], prepend=-1) > 0
        spans = blocks.steps > outlook.intervals.steps_per_bid or blocks.follows_clock
        return Reserve(
            planned_needs(product, outlook),
            outlook.mean(price),
            jnp.broadcast_to(opens, problem.step_hours.shape) if spans else None,
            outlook.least(most_mw),
            *(rates or ()),
        )

    reserves = {product.name: reserve(product) for product in products}
    return problem._replace(limits=sure_limits(options, outlook), reserves=reserves)


def _as_promised(outlook: Outlook, book: Book | None) -> Outlook:
    """An early gate knows nothing of the day before but the energy that it was to end with.

    Before there is a position, a plan need be no finer than an hour, or than a block.
    """
    held, intervals = outlook.holdings, outlook.intervals
    assert held is not None
    if book is None:
        blocks = (outlook.blocks(product).steps for product in reserves_of(outlook.market))
        intervals = intervals._replace(steps_per_bid=min(60 // intervals.step_minutes, *blocks))
    unknown = outlook.last_bid._replace(is_known=jnp.zeros_like(outlook.last_bid.is_known))
    unknown = unknown._replace(mw=jnp.zeros_like(unknown.mw))
    return outlook._replace(intervals=intervals, midnight_mwh=held.promised_mwh, last_bid=unknown)


def _end(options: Options, outlook: Outlook) -> tuple[Array, Array | None]:
    """The end's value and goal. Energy prices set it, and reserve prices draw it to half full."""
    nothing, goal_mwh = jnp.zeros_like(outlook.midnight_mwh), options.goal_mwh(outlook.plant)
    if options.end_value is not None or goal_mwh is not None:
        return nothing if options.end_value is None else options.end_value, goal_mwh
    market, storage = outlook.market, outlook.storage
    end = midnight.at_gate_closure(options, outlook)
    for_energy_mwh = end.level_mwh(outlook.payoff.price[:, -1:].T)[0]
    prices = [
        capacity_price(product, outlook.expected, market.reserve_price_factor)[:, 0]
        for product in reserves_of(market)
    ]
    price = jnp.maximum(jnp.stack(prices).max(axis=0), 0)
    weight = ratio(price, price + _EVEN_PRICE * end.grid.width)
    half_mwh = (storage.floor_mwh + storage.ceiling_mwh) / 2
    return nothing, for_energy_mwh + weight * (half_mwh - for_energy_mwh)


def _paid(product: ReserveProduct, outlook: Outlook) -> Array | float:
    """For activated energy, for each MW and hour. Every such price is expected at spot."""
    rates = Rates.of(product, outlook)
    if rates is None or product.activation_price == "none":
        return 0.0
    return (rates.up - rates.down)[:, None] * outlook.expected["spot_price"]


def _break_even_price(product: ReserveProduct, outlook: Outlook) -> Array:
    """What activation costs in wear and in energy, less what it is paid."""
    spot, storage, rates = (
        outlook.expected["spot_price"],
        outlook.storage,
        Rates.of(product, outlook),
    )
    if rates is None:
        return jnp.zeros_like(spot)
    wear = (storage.wear_cost * (rates.up + rates.down))[:, None]
    cost = wear - rates.drift_mw(storage)[:, None] * spot - _paid(product, outlook)
    return outlook.blocks(product).mean(cost, outlook.step_hours)
