"""Whole commands, each in a process of its own."""

import os
import shutil
import statistics
import subprocess
import sys
import time

import pytest

from benchmarks.peers import peak_megabytes
from tests.histories import real_file
from tests.test_devices import STUDY


def command_seconds(*arguments):
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
    return time.perf_counter() - started


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.fspath(tmp_path / "cache"))
    return tmp_path / "cache"


def test_the_second_run_of_the_built_in_study(benchmark, report, cache):
    def twice():
        shutil.rmtree(cache, ignore_errors=True)
        pairs.append([command_seconds("-m", "hppjax", "backtest") for _ in range(2)])

    pairs = []
    benchmark.pedantic(twice, rounds=3)
    first, second = map(statistics.median, zip(*pairs, strict=True))
    report(
        f"{first:.1f} s, then {second:.1f} s: {second / first:.2f} times. --help "
        f"{command_seconds('-m', 'hppjax', '--help'):.2f} s; importing JAX alone "
        f"{command_seconds('-c', 'import jax'):.2f} s"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_ten_thousand_years_of_quarter_hours(benchmark, report, tmp_path):
    """`day-ahead` and its base case on DK1 in 2021, against a thousand years."""

    def run(count):
        scenarios = f"count = {count}\n[data]\nfile = '{real_file('dk1_2021.csv')}'"
        (study := tmp_path / "study.toml").write_text(
            STUDY.replace("count = 11\nend = 2025-01-05", scenarios)
        )
        started = time.perf_counter()
        return peak_megabytes("-m", "hppjax", "backtest", study), time.perf_counter() - started

    run(1000)
    few_megabytes, few_seconds = run(1000)
    megabytes, seconds = benchmark.pedantic(run, (10_000,), rounds=1)
    report(
        f"{seconds:.0f} s and {megabytes:,.0f} MB; {seconds / few_seconds:.1f} times the time and "
        f"{megabytes / few_megabytes:.2f} times the memory of 1,000"
    )
