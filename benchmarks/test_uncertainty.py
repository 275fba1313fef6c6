import dataclasses
import random
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import peak_megabytes, seconds_of
from hppjax.scenarios import Copula, Synthetic, WindUncertainty, sample
from hppjax.strategies import (
    DayAhead,
    Filter,
    Integrated,
    MinImbalance,
    Quantile,
    Reserve,
    Separate,
    Stochastic,
    Threshold,
    plan_reserves,
)
from tests.histories import NORDIC, zhu_plant
from tests.reference import ding, ledro

EXAMPLE = Path(__file__).parents[1] / "examples" / "reserve_strategies.py"
MILLION, LOOPED = 1_000_000, 20_000


def test_four_strategies_over_a_million_days(median_seconds, report):
    year, day = (sample(Synthetic(end=end), NORDIC) for end in (None, "2025-01-01"))
    wind = WindUncertainty.fit(year.wind_forecast, year.wind)
    battery = hpp.Battery(10, 10, soc_min=0.1, charge_efficiency=0.9, discharge_efficiency=0.9)
    plant, scenarios = (
        hpp.Plant(100, 100, battery),
        Copula(day, MILLION, rho=0.5, distribution=wind),
    )
    kinds = Quantile, Filter, Reserve, Integrated
    strategies = [cls(distribution=wind, price_foresight=True) for cls in kinds]

    def run():
        return [hpp.backtest(plant, NORDIC, s, scenarios).profit.mean() for s in strategies]

    prices, predicted = (
        (day.spot_price, day.up_price, day.down_price),
        wind.given(day.wind_forecast),
    )
    plan = plan_reserves(plant, predicted, *prices)
    offers = np.transpose([plan.bid_mw, plan.charge_reserve_mw, plan.discharge_reserve_mw]).tolist()
    tables_mw, prices = (100 * predicted.values).tolist(), np.transpose(prices).tolist()
    rng = random.Random(0)

    def loop(strategies_a_draw):
        """The plan is given, and only the profit is found. Returns seconds for the million."""
        started = time.perf_counter()
        for _ in range(LOOPED * len(kinds) // strategies_a_draw):
            wind_mw = ding.wind_day(rng, tables_mw, 0.5)
            for _ in range(strategies_a_draw):
                ding.operate(battery, prices, offers, wind_mw)
        return (time.perf_counter() - started) * MILLION / LOOPED

    seconds = median_seconds(run, rounds=3)
    apart, shared = (min(loop(count), loop(count)) for count in (1, len(kinds)))
    report(
        f"{seconds:.1f} s; a plain loop for each strategy {apart:.0f} s, {apart / seconds:.0f} "
        f"times; one loop that shares its draws {shared:.0f} s, {shared / seconds:.0f} times"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_memory_of_the_reserve_example(benchmark, report):
    million = benchmark.pedantic(peak_megabytes, (EXAMPLE,), rounds=1)
    few = peak_megabytes(EXAMPLE, "--count", "2")
    report(f"{million:,.0f} MB; {million / few:.1f} times the memory for two scenarios")


def test_the_two_stage_solve_grows_linearly_in_its_winds(benchmark, report):
    """Windy days of positive prices, so that each plan is one programme."""
    history = sample(Synthetic(end="2025-01-16"), NORDIC)
    price, forecast = np.abs(history.spot_price), np.minimum(1.5 * history.wind_forecast, 1)
    history = dataclasses.replace(history, spot_price_forecast=price, wind_forecast=forecast)
    battery = hpp.Battery(300, 600, charge_efficiency=0.9225, discharge_efficiency=0.9225)
    plant, rng = hpp.Plant(1300, 1300, battery, import_mw=300), np.random.default_rng(0)

    def seconds_a_day(count):
        strategy = Stochastic(scenario_count=count, value_of_solution=False)
        runs = [
            seconds_of(lambda: hpp.backtest(plant, NORDIC, strategy, history)) for _ in range(4)
        ]
        started = time.perf_counter()
        for day_price, day in zip(price.reshape(-1, 24), forecast.reshape(-1, 24), strict=True):
            winds_mw = 1300 * np.minimum(day * rng.uniform(0.9, 1.1, (count, 24)), 1)
            ledro.most_profit(plant, day_price, 1300 * day, 1, True, winds_mw, [1 / count] * count)
        return np.median(runs[1:]) / 16, (time.perf_counter() - started) / 16

    counts = (3, 10, 30, 100)
    timings = benchmark.pedantic(lambda: list(map(seconds_a_day, counts)), rounds=1)
    for count, (ours, highs) in zip(counts, timings, strict=True):
        report(
            f"{count} winds: {ours * 1e3:.1f} ms a day, {ours / count * 1e3:.2f} ms a wind; HiGHS "
            f"MILP with its set-up {highs * 1e3:.0f} ms, {highs / ours:.1f} times"
        )


@pytest.mark.parametrize(
    "cls",
    [Quantile, Integrated, Separate, MinImbalance, Stochastic, Threshold],
    ids=lambda c: c.kind,
)
def test_a_day_of_each_strategy(median_seconds, report, cls):
    plant, scenarios = zhu_plant(), Synthetic(64, end="2025-01-31")

    def run(strategy):
        return lambda: hpp.backtest(plant, NORDIC, strategy, scenarios)

    jax.block_until_ready(run(DayAhead())())
    peer = min(seconds_of(run(DayAhead())) for _ in range(5))
    seconds = median_seconds(run(cls()), rounds=3)
    report(f"{seconds / (64 * 31) * 1e6:,.0f} us a day; {seconds / peer:,.1f} times `day-ahead`")
