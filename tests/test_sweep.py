import dataclasses
import itertools

import pytest

import hppjax as hpp
from hppjax import finance
from hppjax.strategies import DayAhead
from tests.histories import NORDIC, random_history, zhu_plant

HISTORY = random_history()
COSTS = finance.Costs(battery_per_mw=1e5)


def test_each_point_is_the_backtest_of_its_own_design(compilations):
    grid = {
        "battery.power_mw": [10, 30],
        "gate_closure_hour": [3, 20],
        "end_soc": [0.3, 0.9],
        "duration_hours": [1, 2, 4],
        "battery_per_mwh": [0, 2e5],
    }
    swept = hpp.sweep(zhu_plant(), NORDIC, DayAhead(), HISTORY, grid, costs=COSTS)
    assert swept.result.profit.shape == swept.appraisal.npv.shape == (2, 2, 2, 3, 2, 1)
    assert sum("run_call" in str(details) for details in compilations) == 1
    table = swept.to_polars()
    assert table.columns[:6] == ["power_mw", *list(grid)[1:], "scenario"]
    for row, point in zip(
        table.iter_rows(named=True), itertools.product(*grid.values()), strict=True
    ):
        assert tuple(row[name] for name in swept.grid) == point
        power_mw, gate_hour, end_soc, hours, per_mwh = point
        plant = zhu_plant(power_mw, power_mw * hours)
        market = dataclasses.replace(NORDIC, gate_closure_hour=gate_hour)
        result = hpp.backtest(plant, market, DayAhead(end_soc=end_soc), HISTORY, trace=[0])
        npv = finance.appraise(
            plant, dataclasses.replace(COSTS, battery_per_mwh=per_mwh), result
        ).npv
        assert (row["profit"], row["npv"]) == pytest.approx(
            (float(result.profit[0]), float(npv[0])), rel=1e-11
        )


def test_a_strategy_without_a_battery_pays_for_none():
    grid = {"power_mw": [0, 30]}
    swept = hpp.sweep(zhu_plant(), NORDIC, hpp.strategies.NoBattery(), HISTORY, grid, costs=COSTS)
    assert swept.appraisal.npv[0] == swept.appraisal.npv[1]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "0 points"),
        ([1, 2], "a dictionary"),
        ({"power": [1]}, "Did you mean 'power_mw'"),
        ({"foresight": [True]}, "Unknown parameter"),
        ({"discount_rate": [0.1]}, "of costs, which is not given"),
        ({"power_mw": [1, -1]}, r"power_mw\[1\] is -1"),
        ({"power_mw": 5}, "one list"),
        ({"power_mw": []}, "one list"),
        ({"power_mw": [1], "battery.power_mw": [2]}, "named once"),
        ({"energy_mwh": [1], "duration_hours": [2]}, "both set the energy"),
        ({"soc_min": [0.1, 0.6]}, "soc_min may not exceed soc_initial"),
        ({"power_mw": range(10**4), "wind_mw": range(10**4)}, "100,000,000 points"),
    ],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises(hpp.InputError, match=message):
        hpp.sweep(zhu_plant(), NORDIC, DayAhead(), HISTORY, grid)
