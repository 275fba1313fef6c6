import sys

import jax
import pytest

import hppjax as hpp
from benchmarks.peers import days_of, history_of, peak_megabytes
from hppjax.io.study_outline import template_text
from tests.histories import NORDIC, real_file, zhu_plant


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


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_memory_of_a_study_from_the_command_line(benchmark, report, tmp_path):
    """Three strategies on bootstrap years at 15-minute steps, against a single year."""
    text = template_text().replace("synthetic_history.csv", str(real_file("dk1_2021.csv")))
    (tmp_path / "many.toml").write_text(text)
    (tmp_path / "one.toml").write_text(text.replace("count = 1000", "count = 1"))
    command = ("-m", "hppjax", "backtest")
    many = benchmark.pedantic(peak_megabytes, (*command, tmp_path / "many.toml"), rounds=1)
    one = peak_megabytes(*command, tmp_path / "one.toml")
    report(
        f"1,000 years in {benchmark.stats['median']:.1f} s and {many:,.0f} MB; "
        f"{many / one:.2f} times the memory of one year"
    )
