"""A trader's bids: in the day-ahead auction, and in each market that clears a day at once."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import transposed
from hppjax.core.payoff import Payoff, total_payoff
from hppjax.market.intraday import Session, sessions_of
from hppjax.optimise.chain.value_curve import Curve, Grid
from hppjax.optimise.solvers import Solver
from hppjax.strategies.bidders import solved_bid, unsolved_bid
from hppjax.strategies.stages import Bid, Book, Outlook
from hppjax.strategies.trading import costs, midnight, orders
from hppjax.strategies.trading.valuation import Horizon, Options, value_day

# The surprise in a day-ahead price that the battery ignores, in widths of the grid. It is larger
# where a volume that cannot be delivered costs more.
_IGNORED = {"single-price": 0.4, "two-price": 0.7}


def bid_day_ahead(options: Options, outlook: Outlook, solver: Solver) -> Bid:
    market, end = outlook.market, midnight.at_gate_closure(options, outlook)

    def payoff_at(price: Array) -> Payoff:
        expected = outlook.expected | {"spot_price": outlook.by_step(price.T)}
        return transposed(outlook._replace(expected=expected).payoff)

    ignored = _IGNORED[market.imbalance_pricing] if _can_undo(outlook, market.intraday) else None
    price = outlook.payoff.price.T
    return _bid(options, outlook, solver, end, price, payoff_at, ignored)._replace(memo=end)


def bid_intraday(
    options: Options, outlook: Outlook, solver: Solver, book: Book, session: Session
) -> Bid:
    by_step = expected_price(outlook, book, session), book.plan.export_mw, book.most_mw
    price, position_mw, most_mw = transposed(outlook.mean(by_step))
    knees = costs.cap(most_mw, Grid.around(price))
    if session.is_continuous:
        knees += (costs.spread(outlook),)

    def payoff_at(price: Array) -> Payoff:
        own = transposed(outlook.payoff)._replace(price=price)
        return total_payoff(own, Payoff(knees=costs.around(position_mw, *knees)))

    names = list(outlook.market.intraday)
    ignored = 0.0 if _can_undo(outlook, names[names.index(session.name) + 1 :]) else None
    end = midnight.once_cleared(options, outlook, book.memo)
    bid = _bid(options, outlook, solver, end, price, payoff_at, ignored)
    # An index is known too late for any later stage to build on what a limit would have cleared.
    return bid._replace(order=None) if session.is_continuous else bid


def expected_price(outlook: Outlook, book: Book, session: Session) -> Array:
    """A user's own forecast, or else the last price and what this market usually adds to it."""
    expected = outlook.expected
    return expected.get(session.price, book.price + expected.get(f"usual_{session.name}_lead", 0))


def _can_undo(outlook: Outlook, later: Sequence[str]) -> bool:
    """Whether a volume that the battery cannot deliver may be bought back, or left as imbalance."""
    market = outlook.market
    is_open = any(not s.first_hour and s.volume not in outlook.expected for s in sessions_of(later))
    return market.deliberate_imbalance or (is_open and market.intraday_limit_mw is None)


def _bid(
    options: Options,
    outlook: Outlook,
    solver: Solver,
    end: Curve,
    price: Array,
    payoff_at: Callable[[Array], Payoff],
    ignored: float | None,
) -> Bid:
    horizon = Horizon.of(options, outlook)._replace(payoff=payoff_at(price))
    valued = value_day(horizon, end, outlook.midnight_mwh)
    path = valued.path(
        outlook.midnight_mwh, options.cycles_left(outlook.plant, outlook.storage, 0.0)
    )
    if options.foresight:
        # With nothing uncertain in the day, only its end comes from the value of stored energy.
        end_value, goal_mwh = options.end_value, options.goal_mwh(outlook.plant)
        if end_value is None and goal_mwh is None:
            goal_mwh = path.before_mwh[-1] * valued.stairs.retention[-1] + path.move_mwh[-1]
        end_value = jnp.zeros_like(outlook.midnight_mwh) if end_value is None else end_value
        problem = outlook.problem(end_value, goal_mwh)
        return solved_bid(solver.solve(problem._replace(payoff=transposed(horizon.payoff))))
    bid = unsolved_bid(orders.fixed_plan(valued, path), outlook)
    if not options.price_limits or outlook.market.bid_minutes is None:
        return bid
    return bid._replace(order=orders.limit_order(valued, path, payoff_at, ignored))
