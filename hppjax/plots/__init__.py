"""The report's plots, for notebooks. Each function returns a Matplotlib figure."""

from hppjax.plots.comparison import gains, money, profits
from hppjax.plots.searches import sizing, sweep
from hppjax.plots.traces import ageing, months, operation

__all__ = ["ageing", "gains", "money", "months", "operation", "profits", "sizing", "sweep"]
