"""Strategies: how a plant bids, and how it then operates."""

from hppjax.strategies.named import BalanceOnly, DayAhead, NoBattery, Prescient

__all__ = ["BalanceOnly", "DayAhead", "NoBattery", "Prescient"]
