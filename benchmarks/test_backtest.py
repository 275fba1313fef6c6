import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import days_of, history_of, seconds_of
from tests.histories import NORDIC, zhu_plant


@pytest.mark.parametrize("data", ["synthetic", "dk1_2016"])
def test_a_thousand_hourly_years(against_highs, data):
    """Scenarios, bids, operation and settlement, against the baseline's solves alone."""
    plant, days = zhu_plant(), days_of(data)
    scenarios = hpp.scenarios.Synthetic(1000)
    if data != "synthetic":
        scenarios = hpp.scenarios.Bootstrap(history_of(data), 1000)

    def run():
        return hpp.backtest(plant, NORDIC, hpp.strategies.DayAhead(), scenarios)

    jax.clear_caches()
    against_highs(run, plant, days, 1000 * len(days.price), rounds=3)


@pytest.mark.parametrize("exact", [True, False])
def test_a_single_hourly_year(against_highs, exact):
    plant, history = zhu_plant(), history_of("dk1_2016")

    def run():
        return hpp.backtest(plant, NORDIC, hpp.strategies.DayAhead(), history, exact=exact)

    jax.clear_caches()
    against_highs(run, plant, days_of("dk1_2016"), 366, rounds=41)


def test_bids_by_the_quarter_hour(against_highs):
    scenarios, market = (
        hpp.scenarios.Bootstrap(history_of("dk1_2021"), 128),
        hpp.Market.preset("nordic-15min"),
    )

    def run():
        return hpp.backtest(zhu_plant(), market, hpp.strategies.DayAhead(), scenarios)

    against_highs(run, zhu_plant(), days_of("dk1_2021", 96), 128 * 365, rounds=3)


def test_ten_times_the_years(median_seconds, report):
    """At 15-minute steps, warm."""

    def run(count):
        scenarios = hpp.scenarios.Bootstrap(history_of("dk1_2021"), count)
        return lambda: hpp.backtest(zhu_plant(), NORDIC, hpp.strategies.DayAhead(), scenarios)

    before = [seconds_of(run(1000)) for _ in range(4)][1:]
    seconds = median_seconds(run(10_000), rounds=1)
    few = np.median([*before, *(seconds_of(run(1000)) for _ in range(3))])
    report(f"10,000 years in {seconds:.1f} s; {seconds / few:.1f} times the time of 1,000")


def test_where_the_time_goes(median_seconds, report):
    """By leaving parts out of a thousand hourly years."""
    scenarios = hpp.scenarios.Bootstrap(history_of("dk1_2016"), 1000)

    def run(cls):
        return lambda: hpp.backtest(zhu_plant(), NORDIC, cls(), scenarios)

    whole = median_seconds(run(hpp.strategies.DayAhead), rounds=5)
    unplanned = np.median([seconds_of(run(hpp.strategies.BalanceOnly)) for _ in range(6)][1:])
    report(
        f"the plans take {1 - unplanned / whole:.0%}; drawing, operation and settlement the rest"
    )
