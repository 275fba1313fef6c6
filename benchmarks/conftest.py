"""Every benchmark reports a ratio to a peer that was timed in the same run."""

import os

import jax
import pytest

from benchmarks.peers import highs_seconds_per_day, seconds_of
from benchmarks.reserve_peers import highs_seconds_per_stacked_day

# On a GPU, the commands that some benchmarks start need memory too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)  # or compiling could not be timed
_LINES = []


@pytest.fixture
def report(request):
    """Adds a line to the summary at the end of the run."""
    return lambda text: _LINES.append(f"{request.node.name.removeprefix('test_')}: {text}")


@pytest.fixture
def median_seconds(benchmark):
    """Times `run` after a first call has compiled it."""

    def measure(run, rounds):
        benchmark.pedantic(lambda: jax.block_until_ready(run()), rounds=rounds, warmup_rounds=1)
        return benchmark.stats["median"]

    return measure


@pytest.fixture
def against_highs(benchmark, median_seconds, report):
    """Times `run`, which covers `problems` days like `days`, beside the warm HiGHS LP."""

    def compare(run, plant, days, problems, rounds):
        before = highs_seconds_per_day(plant, days)
        first_seconds = seconds_of(run)
        seconds = median_seconds(run, rounds)
        # The faster of two timings, so that a busy moment cannot flatter the ratio.
        baseline = min(before, highs_seconds_per_day(plant, days))
        benchmark.extra_info["times_baseline"] = baseline * problems / seconds
        report(
            f"{seconds:.3g} s, {seconds / problems * 1e6:.3g} us a day; warm HiGHS LP "
            f"{baseline * 1e6:,.0f} us; {baseline * problems / seconds:,.1f} times faster; "
            f"compiling {first_seconds - seconds:.1f} s"
        )
        return seconds / problems

    return compare


@pytest.fixture
def against_stacked_highs(median_seconds, report):
    """Times `run`, which covers so many `years` like `days`, beside the warm LP and the MILP."""

    def compare(run, days, years, rounds):
        jax.clear_caches()
        first_seconds = seconds_of(run)
        before = highs_seconds_per_stacked_day(days)
        seconds = median_seconds(run, rounds)
        baseline = min(before, highs_seconds_per_stacked_day(days))
        milp = highs_seconds_per_stacked_day(days, binary=True, every=4)
        each = seconds / (years * len(days["price"]))
        report(
            f"{each * 1e6:,.0f} us a day; warm HiGHS LP {baseline * 1e6:,.0f} us, "
            f"{baseline / each:.1f} times faster; MILP {milp * 1e3:.1f} ms, {milp / each:,.0f} "
            f"times faster; compiling {first_seconds - seconds:.1f} s"
        )

    return compare


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"ratios on {jax.devices()[0].device_kind}, JAX {jax.__version__}")
    for line in _LINES:
        terminalreporter.line(line)
