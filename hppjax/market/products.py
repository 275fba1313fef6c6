"""The products of a market, and what they pay together."""

from hppjax.core.payoff import Payoff, total_payoff
from hppjax.market.contracts import Contracts
from hppjax.market.dead_band import DeadBand
from hppjax.market.energy import Energy
from hppjax.market.grid_fees import GridFees
from hppjax.market.intervals import Intervals
from hppjax.market.intraday import IntradayTrades
from hppjax.market.product import Delivery, Product, Series, Totals
from hppjax.market.reserves import Reserves
from hppjax.market.rules import Market, contracts_of, reserves_of


def products_of(market: Market, series: Series) -> list[Product]:
    """Only those that apply, so that no other costs any time."""
    products = (
        Energy(market),
        IntradayTrades(market.intraday_spread) if market.intraday else None,
        Reserves(reserves_of(market), market.reserve_price_factor) if market.reserves else None,
        DeadBand.of(market),
        GridFees.of(market, series),
        Contracts(contracts_of(market)) if market.contracts else None,
    )
    return [product for product in products if product is not None]


def payoff_of(market: Market, series: Series, intervals: Intervals) -> Payoff:
    """Of a step whose export is sold at the spot price. Arrays are `(lanes, steps or 1)`."""
    return total_payoff(*(each.payoff(series, intervals) for each in products_of(market, series)))


def settle(market: Market, day: Delivery) -> Totals:
    totals: Totals = {}
    for product in products_of(market, day.series):
        for name, amount in product.settle(day).items():
            totals[name] = totals[name] + amount if name in totals else amount
    return totals
