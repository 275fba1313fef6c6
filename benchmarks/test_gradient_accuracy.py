"""How far derivatives are from differences over 0.0001% and over 2%."""

import dataclasses

import numpy as np
import pytest

import hppjax as hpp
from hppjax.core.naming import places_of
from hppjax.engine.design import Design
from hppjax.strategies import DayAhead, Filter, Prescient, Sequential
from hppjax.strategies.kinds import BY_KIND
from tests.histories import NORDIC, real_file
from tests.slopes import SIZES, differences, gradient, values_of

PLANT = hpp.Plant(120, 100, hpp.Battery(10, 60, soc_min=0.2, wear_cost=2), solar_mw=30)
CASES = {kind: Design(PLANT, NORDIC, cls()) for kind, cls in BY_KIND.items()} | {
    "day-ahead": Design(PLANT, NORDIC, DayAhead(end_value=60)),
    "day-ahead, foresight": Design(PLANT, NORDIC, DayAhead(foresight=True, end_soc=0.5)),
    "day-ahead, degradation": Design(PLANT, NORDIC, DayAhead(), hpp.Degradation()),
    "sequential": Design(PLANT, dataclasses.replace(NORDIC, dead_band_mw=10), Sequential()),
    "filter": Design(PLANT, NORDIC, Filter(battery_connection_mw=8)),
    "prescient": Design(PLANT, NORDIC, Prescient()),
}
OTHERS = (
    *("solar_mw", "charge_efficiency", "discharge_efficiency", "wear_cost", "end_value", "end_soc"),
    *("battery_connection_mw", "charge_factor", "high", "temperature_celsius", "dead_band_mw"),
)


@pytest.mark.parametrize("case", CASES)
def test_error(benchmark, report, case):
    design = CASES[case]
    history = hpp.read_history(real_file("dk1_2021.csv"), step_minutes=60, start="2021-07-01")
    is_slow = case in ("reserve", "integrated", "stochastic")
    scenarios = history if is_slow else hpp.scenarios.Bootstrap(history, 8)
    places = places_of(design)
    names = [name for name in (*SIZES, *OTHERS) if name in places and places[name].get(design)]
    found = benchmark.pedantic(gradient, (design, names, scenarios), rounds=1)
    steps = np.array([[1e-6], [0.02]]) * values_of(design, names)
    expected = differences(design, names, scenarios, steps)
    assert np.isfinite(found).all()
    errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1e-3)
    rows = zip(names, *errors, strict=True)
    report(", ".join(f"{name} {near:.2%} / {far:.1%}" for name, near, far in rows))
