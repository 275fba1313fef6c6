"""Ordinary studies, on the public interface alone, so that any release can run them.

As a script it times the study that each line of its input names, on the history at `argv[1]`.
"""

import dataclasses
import functools
import sys
import time

import jax
import numpy as np

import hppjax as hpp
from hppjax import strategies

MARKET = hpp.Market.preset("nordic-single-price")


def with_contracts():
    contracts = [
        hpp.Contract("cfd", price=70),
        hpp.Contract("baseload", price=75, power_mw=20, shortfall_penalty=30),
    ]
    return dataclasses.replace(MARKET, import_fee=10, contracts=contracts)


def plant(import_mw=0.0, energy_mwh=60.0, **battery):
    return hpp.Plant(120, 100, hpp.Battery(20, energy_mwh, **battery), import_mw=import_mw)


def backtest(strategy, years, own=None, market=lambda: MARKET, **options):
    own = own or plant()

    def run(history):
        scenarios = hpp.scenarios.Bootstrap(history, years) if years > 1 else history
        return hpp.backtest(own, market(), strategy, scenarios, **options).profit

    return run


@jax.jit
@jax.grad
def slope(energy_mwh, history):
    return backtest(strategies.DayAhead(), 64, plant(energy_mwh=energy_mwh))(history).mean()


def dispatch(history):
    days = (
        np.tile(v[: 360 * 24].reshape(-1, 24), (100, 1)) for v in (history.spot_price, history.wind)
    )
    price, wind = days
    return hpp.solve_dispatch(plant(), price, 120 * wind).objective


STUDIES = {
    "day-ahead": backtest(strategies.DayAhead(), 256),
    "imports": backtest(strategies.DayAhead(), 256, plant(20)),
    "imports and ageing": backtest(
        strategies.DayAhead(), 256, plant(20), degradation=hpp.Degradation()
    ),
    "cycle cap": backtest(strategies.DayAhead(), 8, plant(max_cycles_per_day=1.5)),
    "one year": backtest(strategies.DayAhead(), 1),
    "gradient": functools.partial(slope, 60.0),
    "dispatch": dispatch,
    "no-battery": backtest(strategies.NoBattery(), 1024),
    "prescient": backtest(strategies.Prescient(), 32),
    "sequential": backtest(strategies.Sequential(), 64),
    "sequential by the quarter hour": backtest(strategies.Sequential(dispatch_minutes=15), 32),
    "integrated": backtest(strategies.Integrated(), 1),
    "separate": backtest(strategies.Separate(), 256),
    "min-imbalance": backtest(strategies.MinImbalance(), 32),
    "stochastic": backtest(strategies.Stochastic(), 1),
    "integrated in a batch": backtest(strategies.Integrated(), 8),
    "stochastic in a batch": backtest(strategies.Stochastic(), 4),
    "threshold": backtest(strategies.Threshold(), 256),
    "day-ahead with contracts": backtest(strategies.DayAhead(), 256, market=with_contracts),
    "imports with contracts": backtest(strategies.DayAhead(), 256, plant(20), with_contracts),
    "prescient with contracts": backtest(strategies.Prescient(), 32, market=with_contracts),
    "sequential with contracts": backtest(strategies.Sequential(), 64, market=with_contracts),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    days = {"start": "2024-01-01", "day_timezone": MARKET.timezone}
    history = hpp.read_history(sys.argv[1], fill_gaps="previous-day", **days)
    for line in sys.stdin:
        started = time.perf_counter()
        mean = float(STUDIES[line.strip()](history).mean())
        print(time.perf_counter() - started, mean, flush=True)
