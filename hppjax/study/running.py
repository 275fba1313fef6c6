"""A study: one plant and market, and strategies to compare on the same scenarios."""

import dataclasses
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hppjax.core.errors import InputError, located
from hppjax.data.history import History
from hppjax.engine.backtest import run_backtest
from hppjax.engine.design import Design
from hppjax.engine.result import Result
from hppjax.engine.running import Running
from hppjax.finance import Costs
from hppjax.market.rules import Market
from hppjax.plant.assets import Plant
from hppjax.plant.degradation import Degradation
from hppjax.scenarios.drawing import count_of
from hppjax.scenarios.source import ScenarioModel
from hppjax.sizing.size import SearchOptions
from hppjax.sizing.space import BATTERY_SIZES, Bounds
from hppjax.sizing.sweep import Sweep, Swept, run_sweep
from hppjax.strategies.base import Strategy, parts_of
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
    trace: tuple[int, ...] = (0,)
    # How a study file gave the market and the data, for the record.
    preset: str = ""
    data_table: dict[str, Any] | None = None
    data_files: dict[str, Path] = dataclasses.field(default_factory=dict)

    def design(self, strategy: Strategy) -> Design:
        return Design(self.plant, self.market, strategy, self.degradation)

    def swept(self, strategy: Strategy) -> Swept:
        return Swept(*self.design(strategy), self.costs)

    @property
    def solving(self) -> dict[str, Any]:
        return {"solver": self.solver, "exact": self.exact, "specialises": True}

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

    @property
    def shared_notices(self) -> tuple[str, ...]:
        """Those that hold whatever the strategy: about the data, the plant and the market."""
        others = [result.notices for result in self.results.values()]
        return tuple(n for n in self.base_case.notices if all(n in other for other in others))

    def notices_of(self, name: str) -> tuple[str, ...]:
        """A strategy's own."""
        return tuple(n for n in self.results[name].notices if n not in self.shared_notices)


class Sweeps(NamedTuple):
    study: Study
    by_strategy: dict[str, Sweep]
    seconds: float


def run_study(study: Study, running: Running, *, in_detail: bool = False) -> Comparison:
    """`in_detail`, here and below, adds what only files and the report show."""
    started = time.perf_counter()
    distinct = list(dict.fromkeys([*study.strategies.values(), BASE_CASE]))
    running = running.holding(len(distinct) * count_of(study.scenarios))
    results: dict[Strategy, Result] = {}
    for turn, strategy in enumerate(distinct):
        design, part = study.design(strategy), running.part(turn, len(distinct))
        results[strategy] = run_backtest(
            design, study.scenarios, part, trace=study.trace * in_detail, **study.solving
        )
    by_name = {name: results[strategy] for name, strategy in study.strategies.items()}
    return Comparison(study, by_name, results[BASE_CASE], time.perf_counter() - started)


def sweep_study(study: Study, running: Running, *, in_detail: bool = False) -> Sweeps:
    """Each strategy runs over those of the grid's parameters that it has."""
    if study.sweep is None:
        raise InputError("There is no [sweep] table. Add one, with lines like power_mw = [10, 20].")
    started, (grid, scenario_count) = time.perf_counter(), study.sweep
    study = study.with_at_most(scenario_count)
    grids = {}
    for name, strategy in study.strategies.items():
        places = study.swept(strategy).places
        unused = () if parts_of(strategy).uses_battery else BATTERY_SIZES
        grids[name] = {places[k]: v for k, v in grid.items() if k in places and k not in unused}
    points = sum(math.prod(map(len, own.values())) for own in grids.values())
    running = running.holding(points * count_of(study.scenarios))
    sweeps = {}
    for turn, (name, strategy) in enumerate(study.strategies.items()):
        arguments = study.swept(strategy), study.scenarios, grids[name]
        with located(f"[sweep], for {name!r}"):
            sweeps[name] = run_sweep(*arguments, running.part(turn, len(grids)), **study.solving)
    return Sweeps(study, sweeps, time.perf_counter() - started)
