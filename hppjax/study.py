"""A study: one plant and market, and strategies to compare on the same scenarios."""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from hppjax.battery.degradation import Degradation
from hppjax.engine.backtest import run_backtest
from hppjax.engine.chunks import Progress
from hppjax.engine.design import Design
from hppjax.engine.result import Result
from hppjax.errors import InputError, located
from hppjax.finance import Costs
from hppjax.history import History
from hppjax.market.rules import Market
from hppjax.plant import Plant
from hppjax.scenarios.source import ScenarioModel
from hppjax.sizing.size import SearchOptions, Sizing, run_sizing
from hppjax.sizing.space import BATTERY_SIZES, Bounds
from hppjax.sizing.sweep import Sweep, Swept, checked_grid, run_sweep
from hppjax.strategies.base import Strategy
from hppjax.strategies.named import NoBattery

BASE_CASE = NoBattery()


class SweepRequest(NamedTuple):
    grid: dict[str, np.ndarray]
    scenario_count: int | None


class SizeRequest(NamedTuple):
    strategy: str
    bounds: Bounds
    options: SearchOptions
    scenario_count: int | None


@dataclasses.dataclass(frozen=True)
class Study:
    plant: Plant
    market: Market
    scenarios: History | ScenarioModel
    strategies: dict[str, Strategy]  # by name
    solver: str = "auto"
    exact: bool = True
    degradation: Degradation | None = None
    costs: Costs | None = None
    sweep: SweepRequest | None = None
    size: SizeRequest | None = None

    def design(self, strategy: Strategy) -> Design:
        return Design(self.plant, self.market, strategy, self.degradation)

    def swept(self, strategy: Strategy) -> Swept:
        return Swept(*self.design(strategy), self.costs)

    @property
    def solving(self) -> dict[str, Any]:
        return {"solver": self.solver, "exact": self.exact}

    def with_at_most(self, scenario_count: int | None) -> "Study":
        """The first scenarios, which are the same whatever the count."""
        model: Any = self.scenarios
        if isinstance(model, History) or (scenario_count or model.count) >= model.count:
            return self
        if isinstance(getattr(model, "probabilities", None), tuple):  # they need every scenario
            return self
        return dataclasses.replace(self, scenarios=dataclasses.replace(model, count=scenario_count))


@dataclasses.dataclass(frozen=True)
class Comparison:
    study: Study
    results: dict[str, Result]  # by name
    base_case: Result  # run even if the study does not list it
    seconds: float

    def notices_of(self, name: str) -> tuple[str, ...]:
        """A strategy's own, without those about the data."""
        return self.results[name].notices[len(self.base_case.notices) :]


class Sweeps(NamedTuple):
    study: Study
    by_strategy: dict[str, Sweep]
    seconds: float


class Sized(NamedTuple):
    study: Study
    request: SizeRequest
    sizing: Sizing
    seconds: float


def run_study(study: Study, progress: Progress = lambda share: None) -> Comparison:
    """Backtest every strategy, telling `progress` the share that is done."""
    started = time.perf_counter()
    distinct = list(dict.fromkeys([*study.strategies.values(), BASE_CASE]))
    results: dict[Strategy, Result] = {}
    for strategy in distinct:
        results[strategy] = run_backtest(
            study.design(strategy),
            study.scenarios,
            progress=lambda share: progress((len(results) + share) / len(distinct)),
            **study.solving,
        )
    by_name = {name: results[strategy] for name, strategy in study.strategies.items()}
    return Comparison(study, by_name, results[BASE_CASE], time.perf_counter() - started)


def sweep_study(study: Study, progress: Progress) -> Sweeps:
    """Each strategy runs over those of the grid's parameters that it has."""
    if study.sweep is None:
        raise InputError("There is no [sweep] table. Add one, with lines like power_mw = [10, 20].")
    started, (grid, scenario_count) = time.perf_counter(), study.sweep
    study = study.with_at_most(scenario_count)
    sweeps: dict[str, Sweep] = {}
    for name, strategy in study.strategies.items():
        swept = study.swept(strategy)
        own = {k: v for k, v in grid.items() if k in swept.places}
        if not strategy._has_battery:
            own = {k: v for k, v in own.items() if k not in BATTERY_SIZES}
        with located(f"[sweep], for {name!r}"):
            sweeps[name] = run_sweep(
                swept,
                study.scenarios,
                checked_grid(own, swept.places, 0),
                lambda share: progress((len(sweeps) + share) / len(study.strategies)),
                **study.solving,
            )
    return Sweeps(study, sweeps, time.perf_counter() - started)


def size_study(study: Study, progress: Progress) -> Sized:
    if study.size is None:
        raise InputError("There is no [size] table. Add one, with lines like power_mw = [0, 50].")
    if study.costs is None:
        raise InputError(
            "There is no [costs] table. Add one, with lines like battery_per_mw = 1e5."
        )
    started, request, costs = time.perf_counter(), study.size, study.costs
    study = study.with_at_most(request.scenario_count)
    arguments = study.design(study.strategies[request.strategy]), study.scenarios, costs
    with located("[size]"):
        sizing = run_sizing(
            *arguments, request.bounds, request.options, progress=progress, **study.solving
        )
    return Sized(study, request, sizing, time.perf_counter() - started)
