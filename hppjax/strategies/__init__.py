"""Strategies: how a plant bids, and how it then operates."""

from hppjax.strategies.named import BalanceOnly, DayAhead, NoBattery

__all__ = ["BalanceOnly", "DayAhead", "NoBattery"]
