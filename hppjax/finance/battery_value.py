"""What a battery adds to a strategy's profit, and what share that is of its value in hindsight."""

from typing import Any, NamedTuple

import numpy as np

from hppjax.core.errors import InputError
from hppjax.core.parameters import in_a_trace, replace_unchecked
from hppjax.data.history import History
from hppjax.engine.backtest import backtest
from hppjax.engine.result import Result
from hppjax.finance.summary import mean_of, weights_of
from hppjax.market.rules import Market
from hppjax.plant.assets import Plant, as_sized
from hppjax.scenarios.source import ScenarioModel
from hppjax.strategies.base import Strategy
from hppjax.strategies.named import Prescient
from hppjax.strategies.trading.trader import Trader

# Of the turnover: a difference of two profits below this may be the solver's or rounding's.
_NOISE_SHARES = {"float64": 1e-6, "float32": 1e-4}


class BatteryValue(NamedTuple):
    """What `battery_value` returns, in NumPy arrays of float64.

    Attributes:
        added: The strategy's profit, less its profit with no battery: `(*batch, scenarios)`.
        hindsight_added: The same difference with hindsight.
        share: The mean of the first over that of the second, `(*batch,)`; 1 is all of it. NaN
            where a solve failed, or where the battery does not clearly gain even with hindsight.
    """

    added: np.ndarray
    hindsight_added: np.ndarray
    share: np.ndarray


def battery_value(
    plant: Plant,
    market: Market,
    strategy: Strategy,
    scenarios: History | ScenarioModel,
    **options: Any,
) -> BatteryValue:
    """Find what the battery adds under a strategy, and what share that is of its hindsight value.

    It runs the strategy and `Prescient` on every scenario, each with the battery and without it,
    and so without its auxiliary load and its ageing. With intraday markets or reserves, hindsight
    is `Trader(foresight=True)`. The arguments are those of `backtest`.

    Raises:
        InputError: As `backtest` does, and under `jax.jit`, `jax.vmap` or `jax.grad`.
    """
    if in_a_trace((plant, market, strategy, scenarios, options)):
        raise InputError(
            "battery_value cannot run under jit, vmap or grad. Give it batch axes, or subtract the "
            "profits of two calls of backtest."
        )

    def with_and_added(own: Strategy) -> tuple[Result, np.ndarray]:
        result = backtest(plant, market, own, scenarios, **options)
        bare = backtest(without_battery(plant), market, own, scenarios, **options)
        return result, added_by_battery(result, bare)

    added = with_and_added(strategy)[1]
    hindsight = Hindsight(*with_and_added(hindsight_strategy(market)))
    return BatteryValue(added, hindsight.added, hindsight.share_of(added))


def hindsight_strategy(market: Market) -> Strategy:
    """`Prescient` sells at spot alone, which would be no yardstick with further markets."""
    return Trader(foresight=True) if market.intraday or market.reserves else Prescient()


def without_battery(plant: Plant) -> Plant:
    """With the same structure and shapes, so that it runs the program that is compiled already."""
    sizes = {name: 0 * getattr(plant.battery, name) for name in ("power_mw", "energy_mwh")}
    battery = replace_unchecked(plant.battery, **sizes)
    return as_sized(replace_unchecked(plant, battery=battery))


def added_by_battery(result: Result, bare: Result) -> np.ndarray:
    return np.asarray(result.profit, float) - np.asarray(bare.profit, float)


class Hindsight(NamedTuple):
    """What the battery adds with hindsight, which may cover only the first scenarios."""

    result: Result  # with the battery
    added: np.ndarray

    @property
    def scenario_count(self) -> int:
        return self.added.shape[-1]

    def paired_mean(self, added: np.ndarray) -> np.ndarray:
        """Over the scenarios that hindsight met, so that their luck cancels in a share."""
        return mean_of(added[..., : self.scenario_count], self.result)

    def share_of(self, added: np.ndarray) -> np.ndarray:
        most = np.where(self.is_clearly_positive, self.paired_mean(self.added), np.nan)
        return self.paired_mean(added) / most

    @property
    def is_clearly_positive(self) -> np.ndarray:
        """Beyond rounding; and either in every scenario, or by two standard errors."""
        result, mean = self.result, self.paired_mean(self.added)
        turnover = np.abs(np.asarray([result.profit, result.spot_revenue])).max(axis=0)
        noise = _NOISE_SHARES[result.profit.dtype.name] * mean_of(turnover, result)
        error = np.linalg.norm(weights_of(result) * (self.added - mean[..., None]), axis=-1)
        return (mean > noise) & (np.all(self.added > 0, axis=-1) | (mean > 2 * error))
