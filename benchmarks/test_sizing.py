import sys

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import hppjax as hpp
from benchmarks.peers import history_of, peak_megabytes, seconds_of
from hppjax.data.history import columns_of
from hppjax.strategies import DayAhead, Prescient
from tests.histories import NORDIC, zhu_plant
from tests.reference.sizing_lp import best_battery

SIZES = np.array([20.0, 60, 120, 10, 100])
BOUNDS = {"power_mw": (0, 200), "energy_mwh": (0, 1200)}


def plant_of(sizes):
    power_mw, energy_mwh, wind_mw, solar_mw, export_mw = sizes
    return zhu_plant(power_mw, energy_mwh, wind_mw=wind_mw, solar_mw=solar_mw, export_mw=export_mw)


def mean_profit(sizes):
    scenarios = hpp.scenarios.Synthetic(1000)
    return hpp.backtest(plant_of(sizes), NORDIC, DayAhead(), scenarios).profit.mean()


with_gradient = jax.jit(jax.value_and_grad(mean_profit))


def test_the_cost_of_a_gradient(benchmark, report):
    """In five sizes, over 1,000 hourly years. The three take turns."""
    functions, seconds = (with_gradient, jax.jit(mean_profit), mean_profit), []

    def run_all():
        seconds.append([seconds_of(lambda f=f: f(SIZES)) for f in functions])

    benchmark.pedantic(run_all, rounds=3, warmup_rounds=1)
    gradient, jitted, on_all_cores = np.median(seconds[1:], axis=0)
    report(
        f"{gradient:.1f} s: {gradient / jitted:.1f} backtests under jit, as it is, or "
        f"{gradient / on_all_cores:.1f} outside, on all cores; compiling "
        f"{seconds[0][0] - gradient:.0f} s"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_its_memory(benchmark, report):
    code = "import benchmarks.conftest, benchmarks.test_sizing as s; print(s.{}(s.SIZES))"
    megabytes = benchmark.pedantic(peak_megabytes, ("-c", code.format("with_gradient")), rounds=1)
    plain = peak_megabytes("-c", code.format("mean_profit"))
    report(f"{megabytes:,.0f} MB, {megabytes / plain:.1f} times that of the backtest")


def test_the_way_to_the_optimum(benchmark, report):
    """On DK1 in 2021 as it happened. Nelder-Mead runs until it is as near as `size` must be."""
    history, costs = (
        history_of("dk1_2021"),
        hpp.finance.Costs(battery_per_mw=4e4, battery_per_mwh=3.8e4),
    )
    study = zhu_plant(), NORDIC, DayAhead(), history

    def size():
        return hpp.size(*study, costs, BOUNDS, fresh_scenarios=history)

    def npv_of(**grid):
        return np.asarray(hpp.sweep(*study, grid, costs=costs).appraisal.npv)

    sizing = benchmark.pedantic(size, rounds=1, warmup_rounds=1)
    grid = {name: np.linspace(*ends, 40) for name, ends in BOUNDS.items()}
    npv, sweep_seconds = npv_of(**grid), seconds_of(lambda: npv_of(**grid))
    best, gain = npv.max(), npv.max() - npv[0, 0, 0]
    assert sizing.evaluations <= 40
    assert not sizing.active_bounds
    assert sizing.outcome.objective >= best - 1e-3 * gain

    losses = []

    def loss(sizes):
        losses.append(-npv_of(power_mw=sizes[:1], energy_mwh=sizes[1:]).item())
        return losses[-1]

    start = np.array([20.0, 60])
    loss(start)
    options = {"method": "Nelder-Mead", "bounds": list(BOUNDS.values()), "options": {"maxfev": 150}}
    seconds = seconds_of(lambda: minimize(loss, start, **options).fun)
    is_near = -np.array(losses[1:]) >= best - 1e-3 * gain
    needed = is_near.argmax() + 1 if is_near.any() else np.inf
    first = (sizing.path["objective"] >= best - 1e-3 * gain).argmax() + 1
    battery, own_seconds = sizing.plant.battery, benchmark.stats["median"]
    report(
        f"{battery.power_mw:.1f} MW, {battery.energy_mwh:.0f} MWh, "
        f"{(sizing.outcome.objective - best) / gain:+.2%} of the sweep's gain; "
        f"{sizing.evaluations} evaluations in {own_seconds:.1f} s, near after {first}; sweep "
        f"{sweep_seconds:.1f} s; Nelder-Mead {len(is_near)} in {seconds:.1f} s, "
        f"near after {needed}, ending {(-min(losses) - best) / gain:+.2%}"
    )


@pytest.mark.parametrize(
    ("prices", "limit"),
    [
        ((2e4, 4e4, 1.4e6, 8e5, 2e5), {"export_mw": (10, 100)}),
        ((5e4, 3e4, 1.2e6, 9e5, 5e5), {"wind_mw": (0, 300)}),
    ],
    ids=["scarce grid", "scarce land"],
)
def test_five_sizes_against_nelder_mead(benchmark, report, prices, limit):
    """On 64 hourly bootstraps of DK1 in 2021. Nelder-Mead stops within 0.01 MW and 10 EUR."""
    real = history_of("dk1_2021")
    hourly = {name: np.reshape(v, (-1, 4)).mean(axis=1) for name, v in columns_of(real).items()}
    scenarios = hpp.scenarios.Bootstrap(
        hpp.History(start=real.start, step_minutes=60, **hourly), 64
    )
    names = "battery_per_mw", "battery_per_mwh", "wind_per_mw", "solar_per_mw", "connection_per_mw"
    costs, npvs = hpp.finance.Costs(**dict(zip(names, prices, strict=True))), []
    bounds = BOUNDS | {"wind_mw": (0, 400), "solar_mw": (0, 400), "export_mw": (10, 400)} | limit

    def loss(sizes):
        plant = plant_of(sizes)
        result = hpp.backtest(plant, NORDIC, DayAhead(), scenarios)
        npvs.append(np.asarray(hpp.finance.appraise(plant, costs, result).npv).mean())
        return -npvs[-1]

    study = plant_of(SIZES), NORDIC, DayAhead(), scenarios, costs, bounds
    compiling = seconds_of(lambda: hpp.size(*study, most_evaluations=2).evaluations)
    sizing = benchmark.pedantic(hpp.size, study, rounds=1)
    peer_compiling = seconds_of(lambda: loss(SIZES))
    options = {"bounds": list(bounds.values()), "options": {"xatol": 0.01, "fatol": 10}}
    seconds = seconds_of(lambda: minimize(loss, SIZES, method="Nelder-Mead", **options).fun)
    own_seconds, found = benchmark.stats["median"], sizing.outcome.objective
    by_then = max(npvs[: int(len(npvs) * own_seconds / seconds) + 1])
    report(
        f"NPV {found:,.0f} after {sizing.evaluations} evaluations in {own_seconds:.1f} s; "
        f"Nelder-Mead {max(npvs) - found:+,.0f} after {len(npvs) - 1} in {seconds:.1f} s, and "
        f"{by_then - found:+,.0f} in the same time; compiling {compiling:.0f} s against "
        f"{peer_compiling:.0f} s"
    )


def test_the_optimum_with_hindsight(benchmark, report):
    """On DK1 in 2016, against one LP with the sizes as variables."""
    history, prices = history_of("dk1_2016"), (2e4, 1.5e4)
    costs = hpp.finance.Costs(battery_per_mw=2e4, battery_per_mwh=1.5e4, battery_life_cycles=1e9)
    study = zhu_plant(), NORDIC, Prescient(end_soc=0.5), history, costs, BOUNDS
    sizing = benchmark.pedantic(hpp.size, study, {"fresh_scenarios": history}, warmup_rounds=1)
    worth, found = np.sum(1.07 ** -np.arange(1, 26)) * 8760 / len(history), []
    seconds = seconds_of(
        lambda: found.extend(best_battery(zhu_plant(), history, *prices, worth, 200, 1200))
    )
    assert sizing.outcome.objective == pytest.approx(found[0], rel=1e-3)
    battery = sizing.plant.battery
    report(
        f"{battery.power_mw:.1f} MW, {battery.energy_mwh:.0f} MWh against {found[1]:.1f} and "
        f"{found[2]:.0f}; NPV {1 - sizing.outcome.objective / found[0]:.1e} below; "
        f"{benchmark.stats['median']:.1f} s against {seconds:.1f} s"
    )
