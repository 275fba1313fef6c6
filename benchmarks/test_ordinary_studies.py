"""`day-ahead` on DK2 in 2024 and its bootstraps, beside the warm HiGHS LP for the same plant.

With `JAX_NUM_CPU_DEVICES` set, the studies under `jit` are shared among so many cores.
"""

import functools

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import Days, seconds_of
from benchmarks.studies import MARKET, backtest, plant
from tests.histories import real_file

DAY_AHEAD = hpp.strategies.DayAhead()
YEARS = 256


@functools.cache
def history():
    days = {"start": "2024-01-01", "day_timezone": MARKET.timezone}
    return hpp.read_history(real_file("dk2_2023_2024.csv"), fill_gaps="previous-day", **days)


def days():
    return Days(*(series.reshape(-1, 24) for series in (history().spot_price, history().wind)))


def mean_profit(energy_mwh, power_mw=20.0, wind_mw=120.0, export_mw=100.0, import_mw=0.0):
    own = hpp.Plant(wind_mw, export_mw, hpp.Battery(power_mw, energy_mwh), import_mw=import_mw)
    return backtest(DAY_AHEAD, YEARS, own, devices=jax.devices())(history()).mean()


STUDIES = {
    "plain": (plant(), YEARS, {}),
    "imports": (plant(20), YEARS, {}),
    "imports and ageing": (plant(20), YEARS, {"degradation": hpp.Degradation()}),
    "imports and a cycle cap": (plant(20, max_cycles_per_day=1.5), YEARS, {}),
    "one year": (plant(), 1, {}),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_backtest(against_highs, study):
    own, years, options = STUDIES[study]
    run = functools.partial(backtest(DAY_AHEAD, years, own, **options), history())
    against_highs(run, own, days(), years * 366, rounds=7 if years > 1 else 201)


@pytest.mark.parametrize(
    ("transform", "sizes"),
    [
        (lambda function: function, [60.0]),
        (jax.grad, [60.0]),
        (jax.grad, [60.0, 20.0, 120.0, 100.0, 20.0]),
    ],
    ids=["value", "gradient", "gradient in five sizes"],
)
def test_under_jit(against_highs, transform, sizes):
    run = functools.partial(jax.jit(transform(lambda own: mean_profit(*own))), np.array(sizes))
    against_highs(run, plant(*sizes[4:]), days(), YEARS * 366, rounds=7)


@pytest.mark.parametrize("steps", [24, 96])
def test_solve_dispatch_under_jit(benchmark, report, steps):
    """A hundred years of days, with imports. The two take turns."""
    price, wind = (np.tile(np.repeat(v, steps // 24, axis=1), (100, 1)) for v in days())

    def solve(price, generation_mw):
        return hpp.solve_dispatch(plant(20), price, generation_mw, step_hours=24 / steps)

    given, jitted, seconds = (price, 120 * wind), jax.jit(solve), []
    runs = functools.partial(jitted, *jax.device_put(given)), functools.partial(solve, *given)
    benchmark.pedantic(lambda: seconds.append(list(map(seconds_of, runs))), rounds=12)
    inside, outside = np.median(seconds[1:], axis=0)
    report(f"{inside / len(price) * 1e6:.2f} us a day, {inside / outside:.2f} times that outside")
