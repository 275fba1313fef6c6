"""A study: one plant and market, and strategies to compare on the same scenarios."""

import dataclasses
import functools
import math
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hppjax.core.errors import InputError, located
from hppjax.core.status import Status
from hppjax.data.history import History
from hppjax.engine.backtest import run_backtest
from hppjax.engine.design import Design
from hppjax.engine.result import Result
from hppjax.engine.running import Running
from hppjax.finance import Costs, priced
from hppjax.finance.battery_value import (
    Hindsight,
    added_by_battery,
    hindsight_strategy,
    without_battery,
)
from hppjax.market.rules import Market
from hppjax.plant.assets import Plant, couplings
from hppjax.plant.degradation import Degradation
from hppjax.runtime.effort import compiling_ahead, compiling_for, rehearse
from hppjax.scenarios.drawing import calendar_of, count_of, steps_of
from hppjax.scenarios.source import ScenarioModel
from hppjax.sizing.size import SearchOptions
from hppjax.sizing.space import BATTERY_SIZES, Bounds
from hppjax.sizing.sweep import Sweep, Swept, run_sweep
from hppjax.strategies.base import Strategy, parts_of
from hppjax.strategies.named import NoBattery
from hppjax.study.ageing import never_free

BASE_CASE = NoBattery()
# Steps times scenarios, for a hindsight that the study does not list.
_MOST_HINDSIGHT_STEPS = {"chain": 2**20, "jaxopt": 2**16}


class SweepRequest(NamedTuple):
    grid: dict[str, np.ndarray]
    scenario_count: int | None


class SizeRequest(NamedTuple):
    strategy: str
    bounds: Bounds
    options: SearchOptions
    scenario_count: int | None


class LifetimeRequest(NamedTuple):
    strategy: str
    scenario_count: int | None


@dataclasses.dataclass(frozen=True)
class Study:
    plant: Plant
    market: Market
    scenarios: History | ScenarioModel
    strategies: dict[str, Strategy]  # by name
    solver: str = "auto"
    exact: bool = True
    degradation: Degradation | None = None  # a price that is None follows the costs
    costs: Costs | None = None
    sweep: SweepRequest | None = None
    size: SizeRequest | None = None
    lifetime: LifetimeRequest | None = None
    trace: tuple[int, ...] = (0,)
    # How a study file gave the market and the data, for the record.
    preset: str = ""
    data_table: dict[str, Any] | None = None
    data_files: dict[str, Path] = dataclasses.field(default_factory=dict)

    def design(self, strategy: Strategy) -> Design:
        ageing = self.swept(strategy).degradation
        if ageing and self.costs:
            ageing = priced(ageing, self.costs)
        return Design(self.plant, self.market, strategy, ageing)

    def backtest(self, strategy: Strategy, running: Running) -> Result:
        design = self.design(strategy)
        with compiling_for(steps_of(self.scenarios, self.market)):
            return run_backtest(design, self.scenarios, running, trace=self.trace, **self.solving)

    def swept(self, strategy: Strategy, names: Collection[str] = ()) -> Swept:
        """For a grid over these `names`."""
        ageing = self.degradation and never_free(self.degradation, self.costs, names)
        return Swept(self.plant, self.market, strategy, ageing, self.costs)

    @property
    def has_battery(self) -> bool:
        return bool(self.plant.battery.power_mw > 0 and self.plant.battery.energy_mwh > 0)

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


class BatteryValues(NamedTuple):
    """For the strategies that use the battery, by name. A reason is one or more sentences."""

    added: dict[str, np.ndarray]  # in each scenario
    failures: dict[str, str]  # why one of them is not in `added`
    hindsight: Hindsight | None = None
    why_no_share: str = ""  # for any of them

    def share_of(self, name: str) -> float:
        """NaN if there is none."""
        return float(self.hindsight.share_of(self.added[name])) if self.hindsight else math.nan


@dataclasses.dataclass(frozen=True)
class Comparison:
    study: Study
    results: dict[str, Result]  # by name
    base_case: Result  # run even if the study does not list it
    battery: BatteryValues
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
    valued = [own for own in distinct if study.has_battery and parts_of(own).uses_battery]
    turns = len(distinct) + len(valued) + 2 * _lacks_hindsight(study, valued)
    parts = (running.part(turn, turns) for turn in range(turns))
    traced = study if in_detail else dataclasses.replace(study, trace=())
    later = [functools.partial(traced.backtest, strategy) for strategy in distinct[1:]]
    if _lacks_hindsight(study, valued):
        later.insert(0, functools.partial(_run_hindsight, traced))
    rehearsals = [functools.partial(rehearse, run, running.unwatched()) for run in later]
    with compiling_ahead(rehearsals, running.devices_for(2)):
        results = {strategy: traced.backtest(strategy, next(parts)) for strategy in distinct}
        # Last, so that a refusal there cannot shift the journal's records of the runs above.
        battery = _battery_values(traced, {own: results[own] for own in valued}, parts)
    running.progress(1.0)
    by_name = {name: results[strategy] for name, strategy in study.strategies.items()}
    return Comparison(study, by_name, results[BASE_CASE], battery, time.perf_counter() - started)


def _lacks_hindsight(study: Study, valued: Collection[Strategy]) -> bool:
    return bool(valued) and hindsight_strategy(study.market) not in valued


def _battery_values(
    study: Study, results: dict[Strategy, Result], parts: Iterator[Running]
) -> BatteryValues:
    """Nothing that goes wrong here ends the study: it becomes the reason for a missing figure."""
    if not results:
        reason = "no strategy uses the battery." if study.has_battery else "there is no battery."
        return BatteryValues({}, {}, why_no_share=reason)
    added, failures = {}, {}
    for strategy, result in results.items():
        try:
            added[strategy] = _added(study, strategy, result, next(parts))
        except InputError as error:
            failures[strategy] = str(error)
    values = BatteryValues(
        {name: added[own] for name, own in study.strategies.items() if own in added},
        {name: failures[own] for name, own in study.strategies.items() if own in failures},
    )
    strategy = hindsight_strategy(study.market)
    try:
        if strategy in failures:
            raise InputError(failures[strategy])
        if _lacks_hindsight(study, results):
            few = _for_hindsight(study)
            result = few.backtest(strategy, next(parts))
            hindsight = Hindsight(result, _added(few, strategy, result, next(parts)))
        else:
            hindsight = Hindsight(results[strategy], added[strategy])
    except InputError as error:
        return values._replace(why_no_share=f"'{strategy.kind}' gave no result. {error}")
    if not hindsight.is_clearly_positive:
        values = values._replace(why_no_share="even with hindsight the battery has no clear gain.")
    return values._replace(hindsight=hindsight)


def _added(study: Study, strategy: Strategy, result: Result, running: Running) -> np.ndarray:
    """The trace stays, since another one could compile anew."""
    _check_solved(result, "With")
    bare = dataclasses.replace(study, plant=without_battery(study.plant))
    _check_solved(bare_result := bare.backtest(strategy, running), "Without")
    return added_by_battery(result, bare_result)


def _check_solved(result: Result, with_or_without: str) -> None:
    if (worst := Status(np.max(np.asarray(result.status)))) >= Status.UNSOLVED:
        raise InputError(f"{with_or_without} the battery, a plan has the status {worst.name}.")


def _run_hindsight(study: Study, running: Running) -> Result:
    return _for_hindsight(study).backtest(hindsight_strategy(study.market), running)


def _for_hindsight(study: Study) -> Study:
    """The count follows from the study alone, so a resumed run and every process agree on it."""
    data: Any = getattr(study.scenarios, "history", study.scenarios)
    solver = "jaxopt" if couplings(study.plant) or study.solver == "jaxopt" else "chain"
    slowest = "jaxopt" if study.market.reserves else solver
    hours = calendar_of(study.scenarios, study.market).hours
    affordable = _MOST_HINDSIGHT_STEPS[slowest] / (60 * hours / data.step_minutes)
    count = 2 ** max(math.floor(math.log2(affordable)), 1)
    # JAXopt's search over a whole year takes several times as long, for about 0.01% of the value.
    exact = study.exact and solver == "chain"
    return dataclasses.replace(study.with_at_most(count), exact=exact, trace=())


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

    def sweep(name: str, running: Running) -> Sweep:
        arguments = study.swept(study.strategies[name], grid), study.scenarios, grids[name]
        with located(f"[sweep], for {name!r}"):
            return run_sweep(*arguments, running, **study.solving)

    rehearsals = [functools.partial(rehearse, sweep, name, running.unwatched()) for name in grids]
    with compiling_ahead(rehearsals[:0:-1], running.devices_for(2)):
        sweeps = {name: sweep(name, running.part(i, len(grids))) for i, name in enumerate(grids)}
    return Sweeps(study, sweeps, time.perf_counter() - started)
