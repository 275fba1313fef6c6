"""Backtest wind-battery hybrid power plants in electricity markets, in JAX.

The public interface is `__all__` here and in `hppjax.finance`, `hppjax.scenarios` and
`hppjax.strategies`. All other modules and names are private, and may change in any release.
"""

from hppjax import finance, scenarios, strategies
from hppjax.battery.cycles import Cycles, rainflow
from hppjax.battery.degradation import Degradation
from hppjax.dispatch.problem import Schedule
from hppjax.dispatch.solve import solve_dispatch
from hppjax.engine.backtest import backtest
from hppjax.engine.result import Result
from hppjax.errors import InputError
from hppjax.history import History
from hppjax.io.history_file import read_history
from hppjax.io.series.source import Source
from hppjax.io.series_file import read_series
from hppjax.market.rules import Market
from hppjax.plant import Battery, Plant
from hppjax.sizing.size import Sizing, size
from hppjax.sizing.sweep import Sweep, sweep
from hppjax.status import Status

__all__ = [
    "Battery",
    "Cycles",
    "Degradation",
    "History",
    "InputError",
    "Market",
    "Plant",
    "Result",
    "Schedule",
    "Sizing",
    "Source",
    "Status",
    "Sweep",
    "backtest",
    "finance",
    "rainflow",
    "read_history",
    "read_series",
    "scenarios",
    "size",
    "solve_dispatch",
    "strategies",
    "sweep",
]
