"""The problems that the benchmarks solve, and the time that HiGHS takes for them."""

import functools
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import hppjax as hpp
from tests.histories import NORDIC, real_history
from tests.reference.highs import DispatchModel


class Days(NamedTuple):
    price: np.ndarray  # (days, steps)
    wind: np.ndarray


@functools.cache
def history_of(data):
    if data == "synthetic":
        return hpp.scenarios.sample(hpp.scenarios.Synthetic(), NORDIC)
    return real_history(data)


def days_of(data, steps=24):
    """A history's prices and wind in consecutive 24-hour spans, averaged or held to `steps`."""
    history = history_of(data)

    def resampled(series):
        by_minute = np.repeat(series, history.step_minutes)
        return by_minute.reshape(-1, steps, 1440 // steps).mean(axis=-1)

    return Days(resampled(history.spot_price), resampled(history.wind))


def seconds_of(run):
    started = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - started


def peak_megabytes(*arguments):
    """Of a fresh Python. A small process starts it, since a child inherits its parent's peak."""
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", code, sys.executable, *arguments]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return int(output.split()[-1]) / (1e6 if sys.platform == "darwin" else 1e3)


def _model(plant, steps, step_hours, binary):
    """The tests ask HiGHS for more digits than it would be fair to time it at."""
    model = DispatchModel(plant, steps, step_hours=step_hours, binary=binary)
    for option in ("mip_rel_gap", "mip_abs_gap", "mip_feasibility_tolerance"):
        model.highs.setOptionValue(option, 1e-6)
    return model


def milp_seconds(plant, price, generation_mw, step_hours, most_seconds, gap):
    model = _model(plant, len(price), step_hours, binary=True)
    model.highs.setOptionValue("mip_rel_gap", gap)
    model.set_day(price, generation_mw)
    model.highs.setOptionValue("time_limit", float(most_seconds))
    return seconds_of(model.highs.run)


def highs_seconds_per_day(plant, days, *, binary=False):
    """One model is kept; each day changes its costs and bounds, and starts from the last basis."""
    steps = days.price.shape[1]
    model = _model(plant, steps, 24 / steps, binary)
    problems = list(zip(days.price, plant.wind_mw * days.wind, strict=True))

    def solve(problems):
        for price, generation_mw in problems:
            model.set_day(price, generation_mw)
            model.run()

    solve(problems[:2])
    return seconds_of(lambda: solve(problems)) / len(problems)
