"""A study: one plant and market, and strategies to compare on the same scenarios."""

import dataclasses
import time
from collections.abc import Callable

from hppjax.battery.degradation import Degradation
from hppjax.engine.backtest import run_backtest
from hppjax.engine.design import Design
from hppjax.engine.result import Result
from hppjax.history import History
from hppjax.market.rules import Market
from hppjax.plant import Plant
from hppjax.scenarios.source import ScenarioModel
from hppjax.strategies.base import Strategy
from hppjax.strategies.named import NoBattery

BASE_CASE = NoBattery()


@dataclasses.dataclass(frozen=True)
class Study:
    plant: Plant
    market: Market
    scenarios: History | ScenarioModel
    strategies: dict[str, Strategy]  # by name
    solver: str = "auto"
    exact: bool = True
    degradation: Degradation | None = None


@dataclasses.dataclass(frozen=True)
class Comparison:
    study: Study
    results: dict[str, Result]  # by name
    base_case: Result  # run even if the study does not list it
    seconds: float

    def notices_of(self, name: str) -> tuple[str, ...]:
        """A strategy's own, without those about the data."""
        return self.results[name].notices[len(self.base_case.notices) :]


def run_study(study: Study, progress: Callable[[float], None] = lambda share: None) -> Comparison:
    """Backtest every strategy, telling `progress` the share that is done."""
    started = time.perf_counter()
    distinct = list(dict.fromkeys([*study.strategies.values(), BASE_CASE]))
    results: dict[Strategy, Result] = {}
    for strategy in distinct:
        results[strategy] = run_backtest(
            Design(study.plant, study.market, strategy, study.degradation),
            study.scenarios,
            solver=study.solver,
            exact=study.exact,
            progress=lambda share: progress((len(results) + share) / len(distinct)),
        )
    by_name = {name: results[strategy] for name, strategy in study.strategies.items()}
    return Comparison(study, by_name, results[BASE_CASE], time.perf_counter() - started)
