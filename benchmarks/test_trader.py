"""The trader's speed, memory, slopes and sizes."""

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import days_of, history_of, peak_megabytes, seconds_of
from hppjax.strategies import Trader
from tests.histories import NORDIC, zhu_plant

SINGLE = hpp.Market.preset("nordic-single-price")
REAL = {"dk2_2023_2024": SINGLE, "dk1_2021": NORDIC, "dk1_2016": NORDIC}


@pytest.mark.parametrize(
    ("data", "market", "import_mw"),
    [
        ("dk1_2016", NORDIC, 0),
        ("dk2_2023_2024", SINGLE, 20),
        ("synthetic", NORDIC, 0),
        ("synthetic", hpp.Market.preset("dk1", intraday=["ida1", "id1"]), 20),
    ],
    ids=["bootstrap", "bootstrap with imports", "synthetic", "synthetic with ida1 and id1"],
)
def test_a_thousand_hourly_years(against_highs, data, market, import_mw):
    plant, days = zhu_plant(import_mw=import_mw), days_of(data)
    count = round(365_000 / len(days.price))
    scenarios = hpp.scenarios.Synthetic(count)
    if data != "synthetic":
        scenarios = hpp.scenarios.Bootstrap(history_of(data), count)

    def run():
        return hpp.backtest(plant, market, Trader(), scenarios)

    jax.clear_caches()
    against_highs(run, plant, days, count * len(days.price), rounds=3)


def test_the_memory_of_a_thousand_years(report):
    code = (
        "import jax, hppjax as h; jax.config.update('jax_enable_x64', True); "
        "h.backtest(h.Plant(120, 100, h.Battery(20, 60)), h.Market.preset('dk1'), "
        "h.strategies.{}(), h.scenarios.Synthetic(1000)).profit.block_until_ready()"
    )
    own, peer = (peak_megabytes("-c", code.format(name)) for name in ("Trader", "DayAhead"))
    report(f"{own:,.0f} MB, which is {own / peer:.2f} times that of day-ahead")


@pytest.mark.parametrize("data", REAL)
def test_slopes_against_two_percent(report, data):
    scenarios = hpp.scenarios.Bootstrap(history_of(data), 64)

    def profit(sizes):
        plant = hpp.Plant(120, 100, hpp.Battery(*sizes))
        return hpp.backtest(plant, REAL[data], Trader(), scenarios).profit_per_year.mean(axis=-1)

    slope_at = jax.jit(jax.grad(profit))
    for sizes in np.array([[20.0, 60], [10, 40], [40, 80], [30, 180]]):
        moves = 0.02 * np.diag(sizes)
        up, down = profit(np.moveaxis(sizes + np.stack([moves, -moves]), -1, 0))
        slopes, differences = np.asarray(slope_at(sizes)), np.asarray(up - down) / (0.04 * sizes)
        errors = ", ".join(
            f"{s:,.0f} ({s / d - 1:+.1%})" for s, d in zip(slopes, differences, strict=True)
        )
        report(f"at {sizes[0]:g} MW and {sizes[1]:g} MWh: {errors}")


@pytest.mark.parametrize(
    ("data", "count", "per_mw", "per_mwh"),
    [
        ("dk2_2023_2024", 1, 120e3, 130e3),
        ("dk2_2023_2024", 4, 120e3, 130e3),
        ("dk1_2021", 1, 30e3, 60e3),
    ],
)
def test_size_against_a_fine_sweep(report, data, count, per_mw, per_mwh):
    """In what the battery adds to the NPV. A second sweep looks closely around the first's best."""
    history, costs = (
        history_of(data),
        hpp.finance.Costs(battery_per_mw=per_mw, battery_per_mwh=per_mwh),
    )
    scenarios = history if count == 1 else hpp.scenarios.Bootstrap(history, count)
    arguments = hpp.Plant(120, 100, hpp.Battery(20, 60)), REAL[data], Trader(), scenarios
    bounds, found = {"power_mw": (0, 100), "duration_hours": (0.5, 8)}, []
    seconds = seconds_of(lambda: found.append(hpp.size(*arguments, costs, bounds)))
    grid = {name: np.linspace(*ends, 21) for name, ends in bounds.items()}
    bare = np.mean(
        hpp.sweep(*arguments, {"energy_mwh": [0], "power_mw": [0]}, costs=costs).appraisal.npv
    )
    for _ in range(2):
        npv = np.mean(hpp.sweep(*arguments, grid, costs=costs).appraisal.npv, axis=-1)
        best = np.unravel_index(npv.argmax(), npv.shape)
        grid = {
            name: np.linspace(values[max(at - 1, 0)], values[min(at + 1, 20)], 21)
            for (name, values), at in zip(grid.items(), best, strict=True)
        }
    battery, gain = found[0].plant.battery, (found[0].outcome.objective - bare) / (npv.max() - bare)
    report(
        f"{battery.power_mw:.1f} MW and {battery.energy_mwh:.1f} MWh in {seconds:.0f} s, which "
        f"adds {gain - 1:+.2%} of the sweep's best"
    )
