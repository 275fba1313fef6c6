import dataclasses
import sys

import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import history_of, peak_megabytes, seconds_of
from hppjax.strategies import DayAhead, Sequential
from tests.histories import NORDIC, zhu_plant
from tests.reference.zhu import SequentialModel, Stage
from tests.replans import run_with_days

YEARS = 64
PLANT = zhu_plant(battery=dataclasses.replace(zhu_plant().battery, wear_cost=2.5))


def highs_seconds_per_day(days):
    """The solves alone: each day's model is kept, and each starts from the last one's basis."""
    seconds = 0.0
    for day in days:
        model = SequentialModel(PLANT, day, binary=False)
        for step in range(len(day.spot)):
            for is_balancing in (True, False) if step % day.per_offer == 0 else (False,):
                model.set_stage(Stage(step, is_balancing))
                seconds += seconds_of(model.highs.run)
    return seconds / len(days)


def run_years():
    scenarios = hpp.scenarios.Synthetic(YEARS, step_minutes=5)
    return hpp.backtest(PLANT, NORDIC, Sequential(), scenarios)


def test_all_stages_at_five_minute_steps(median_seconds, report):
    """Against the 24 balancing and 288 re-dispatch LPs of a day from every other month."""
    days = run_with_days(PLANT, Sequential(), hpp.scenarios.Synthetic(step_minutes=5))[30::61]
    before, first_seconds = highs_seconds_per_day(days), seconds_of(run_years)
    seconds = median_seconds(run_years, rounds=3)
    baseline = 365 * min(before, highs_seconds_per_day(days))
    report(
        f"{seconds / YEARS * 1e3:.3g} ms a year; warm HiGHS LP {baseline:.3g} s; "
        f"{baseline * YEARS / seconds:,.0f} times faster; compiling {first_seconds - seconds:.1f} s"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_their_memory(benchmark, report):
    code = "import benchmarks.conftest, benchmarks.test_sequential as s; s.run_years()"
    megabytes = benchmark.pedantic(peak_megabytes, ("-c", code), rounds=1)
    idle = peak_megabytes("-c", code.removesuffix("; s.run_years()"))
    report(f"{megabytes:,.0f} MB, {megabytes / idle:.1f} times that of the imports alone")


@pytest.mark.parametrize("data", ["synthetic", "dk1_2016"])
def test_what_degradation_adds(benchmark, report, data):
    """1,000 hourly years of `day-ahead`, with and without it in turn."""
    scenarios = hpp.scenarios.Synthetic(1000)
    if data != "synthetic":
        scenarios = hpp.scenarios.Bootstrap(history_of(data), 1000)
    seconds = []

    def run_both():
        runs = (
            lambda m=model: hpp.backtest(zhu_plant(), NORDIC, DayAhead(), scenarios, degradation=m)
            for model in (None, hpp.Degradation())
        )
        seconds.append(list(map(seconds_of, runs)))

    benchmark.pedantic(run_both, rounds=5, warmup_rounds=1)
    without, with_it = np.median(seconds[1:], axis=0)
    report(f"{with_it:.2f} s against {without:.2f} s: {with_it / without - 1:+.0%}")
