"""Backtest wind-battery hybrid power plants in electricity markets, in JAX.

The public interface is `__all__` here and in `hppjax.finance`, `hppjax.plots`, `hppjax.scenarios`
and `hppjax.strategies`. All other modules and names are private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hppjax import finance, plots, scenarios, strategies
    from hppjax.battery.cycles import Cycles, rainflow
    from hppjax.battery.degradation import Degradation
    from hppjax.dispatch.problem import Schedule
    from hppjax.dispatch.solve import solve_dispatch
    from hppjax.engine.backtest import backtest
    from hppjax.engine.result import Result
    from hppjax.errors import InputError
    from hppjax.history import History
    from hppjax.io.history_file import read_history
    from hppjax.io.loading import StoredResult, load_result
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
    "StoredResult",
    "Sweep",
    "backtest",
    "finance",
    "load_result",
    "plots",
    "rainflow",
    "read_history",
    "read_series",
    "scenarios",
    "size",
    "solve_dispatch",
    "strategies",
    "sweep",
]

# Imported on first use: JAX takes a second, which `hppjax --help` should not wait for.
_MODULES = {
    "Battery": "plant",
    "Cycles": "battery.cycles",
    "Degradation": "battery.degradation",
    "History": "history",
    "InputError": "errors",
    "Market": "market.rules",
    "Plant": "plant",
    "Result": "engine.result",
    "Schedule": "dispatch.problem",
    "Sizing": "sizing.size",
    "Source": "io.series.source",
    "Status": "status",
    "StoredResult": "io.loading",
    "Sweep": "sizing.sweep",
    "backtest": "engine.backtest",
    "load_result": "io.loading",
    "rainflow": "battery.cycles",
    "read_history": "io.history_file",
    "read_series": "io.series_file",
    "size": "sizing.size",
    "solve_dispatch": "dispatch.solve",
    "sweep": "sizing.sweep",
}

if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'hppjax' has no attribute {name!r}")
        module = importlib.import_module(f"hppjax.{_MODULES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _MODULES else module
        return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
