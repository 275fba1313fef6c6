"""Strategies: how a plant bids, and how it then operates."""

from hppjax.strategies.custom import Custom
from hppjax.strategies.hedging import Filter, Integrated, Quantile, Reserve
from hppjax.strategies.named import BalanceOnly, DayAhead, NoBattery, Prescient
from hppjax.strategies.reserve_plan import plan_reserves
from hppjax.strategies.scheduled import MinImbalance, Separate, Stochastic
from hppjax.strategies.sequential import Sequential
from hppjax.strategies.threshold import Threshold
from hppjax.strategies.trading.trader import Trader

__all__ = [
    "BalanceOnly",
    "Custom",
    "DayAhead",
    "Filter",
    "Integrated",
    "MinImbalance",
    "NoBattery",
    "Prescient",
    "Quantile",
    "Reserve",
    "Separate",
    "Sequential",
    "Stochastic",
    "Threshold",
    "Trader",
    "plan_reserves",
]
