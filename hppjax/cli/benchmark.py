"""`hppjax benchmark`: ordinary studies on an accelerator and on the CPU, as text to send on."""

import datetime
import platform
import time
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np

from hppjax.core.errors import InputError
from hppjax.engine.backtest import backtest
from hppjax.market.rules import Market
from hppjax.plant.assets import Battery, Plant
from hppjax.runtime.cores import core_count
from hppjax.scenarios import Synthetic
from hppjax.strategies import DayAhead, Trader
from hppjax.strategies.base import Strategy

_PACKAGES = ("hppjax", "jax", "jaxlib", "numba")
_WIND_MW, _EXPORT_MW, _BATTERY_HOURS = 120.0, 100.0, 3.0
_BATTERIES_MW = (20.0, 1.2)
_FIRST_DAY = datetime.date(2025, 1, 1)
_WIDTH = 80
_ROW = "{:<11}{:>6}{:>8}{:>8}{:>8}{:>8}{:>9}{:>11}{:>11}"


class _Case(NamedTuple):
    name: str
    scenario_count: int
    strategy: Strategy
    import_mw: float = 0.0
    cycles: float | None = None


# The most telling first, since a slow machine skips the last.
_CASES = (
    _Case("day-ahead", 2048, DayAhead()),
    _Case("day-ahead", 128, DayAhead()),
    _Case("day-ahead", 1, DayAhead()),
    _Case("imports", 512, DayAhead(), import_mw=20.0),
    _Case("trader", 512, Trader()),
    _Case("cycle cap", 16, DayAhead(), cycles=1.5),
)


class _Measured(NamedTuple):
    first_seconds: float
    warm_seconds: float
    added: np.ndarray  # by each of the batteries, to the mean profit


def benchmark_lines(days: int, seconds: float) -> Iterator[str]:
    """Each line as soon as it is known. No study after the first starts later than `seconds`."""
    try:
        device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    except (RuntimeError, AssertionError):
        raise InputError("JAX finds no CPU, or not its accelerator. Unset JAX_PLATFORMS.") from None
    yield from (line[:_WIDTH].rstrip() for line in _heading(device, days))
    deadline = time.monotonic() + seconds
    for case in _CASES:
        start = f"{case.name:<11}{case.scenario_count:>6}"
        if case is not _CASES[0] and time.monotonic() > deadline:
            yield f"{start}  skipped: raise --seconds"
            continue
        try:
            single, double = _measure(case, days, device, False), _measure(case, days, cpu, True)
        except jax.errors.JaxRuntimeError as error:  # whose whole text may hold paths
            yield f"{start}  failed: {str(error).partition(':')[0]}"[:_WIDTH]
            continue
        yield _row(case, single, double)


def _heading(device: jax.Device, days: int) -> Iterator[str]:
    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    yield ", ".join([*versions, f"Python {platform.python_version()}"])
    yield f"CPU: {core_count()} cores, {platform.machine()}, {platform.system()}"
    if device.platform == "cpu":
        yield "Accelerator: JAX finds none, so the CPU runs both precisions."
    else:
        build = " ".join(device.client.platform_version.split())
        yield f"Accelerator: {device.device_kind} (1 of {jax.device_count()}), {build}"
    yield ""
    yield f"Hourly synthetic scenarios of {days} days, for {_WIND_MW:g} MW of wind and a battery."
    yield "Times are in seconds; the first includes compiling. Ratio: float64's warm time"
    yield "over float32's. Error: in what a battery adds, float32 against float64."
    yield ""
    yield f"{'':17}{device.platform + ' float32':>16}{'cpu float64':>16}{'Error for':>31}"
    sizes = (f"{power_mw:g} MW" for power_mw in _BATTERIES_MW)
    yield _ROW.format("Study", "Count", *("first", "warm") * 2, "Ratio", *sizes)


def _measure(case: _Case, days: int, device: jax.Device, is_double: bool) -> _Measured:
    market = Market.preset("nordic-two-price")
    last_day = _FIRST_DAY + datetime.timedelta(days - 1)
    scenarios = Synthetic(case.scenario_count, start=_FIRST_DAY, end=last_day)

    def run(power_mw: float) -> tuple[float, float]:
        battery = Battery(power_mw, _BATTERY_HOURS * power_mw, max_cycles_per_day=case.cycles)
        plant = Plant(_WIND_MW, _EXPORT_MW, battery, import_mw=case.import_mw)
        started = time.perf_counter()
        profit = np.asarray(backtest(plant, market, case.strategy, scenarios).profit, np.float64)
        return time.perf_counter() - started, profit.mean()

    with jax.enable_x64(is_double), jax.default_device(device):
        seconds, profits = np.transpose([run(mw) for mw in (_BATTERIES_MW[0], *_BATTERIES_MW, 0.0)])
    return _Measured(seconds[0], seconds[1:-1].min(), profits[1:-1] - profits[-1])


def _row(case: _Case, single: _Measured, double: _Measured) -> str:
    times = (f"{seconds:.3f}"[:7] for seconds in (*single[:2], *double[:2]))
    errors = (f"{error:.1e}" for error in single.added / double.added - 1)
    ratio = f"{double.warm_seconds / single.warm_seconds:.2f}"
    return _ROW.format(case.name, case.scenario_count, *times, ratio, *errors)
