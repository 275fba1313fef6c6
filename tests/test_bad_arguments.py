"""Each error names the place, the value and what was expected."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.scenarios import Bootstrap, Synthetic
from hppjax.strategies import DayAhead
from tests.histories import NORDIC, random_history, zhu_plant
from tests.problems import small_plant

HISTORY = random_history(days=2)
PRESET = hpp.Market.preset


def solve(price=(1, 2), generation_mw=0, plant=None, **options):
    return hpp.solve_dispatch(plant or small_plant(), price, generation_mw, **options)


def run(**changes):
    given = {"plant": zhu_plant(), "market": NORDIC, "strategy": DayAhead(), "scenarios": HISTORY}
    return hpp.backtest(**given | changes)


def history(**changes):
    return dataclasses.replace(HISTORY, **changes)


CASES = [
    (lambda: hpp.Battery(1, 2, charge_efficiency=95), "charge_efficiency is 95...0.95"),
    (lambda: hpp.Battery(1, 2, discharge_efficiency=0), "discharge_efficiency is 0...above 0"),
    (
        lambda: hpp.Battery(1, 2, soc_initial=0.14, soc_min=0.15),
        "soc_min is 0.15...soc_initial is 0.14",
    ),
    (lambda: hpp.Battery(1, 2, soc_min=0.5, soc_max=0.4), "soc_min is 0.5...soc_max is 0.4"),
    (lambda: hpp.Battery(1, 2, leakage_per_hour=1), "leakage_per_hour is 1...below 1"),
    (lambda: hpp.Battery([1, -2], 2), "power_mw[1] is -2"),
    (lambda: hpp.Battery(1, np.inf), "energy_mwh is inf...finite"),
    (lambda: hpp.Battery("20", 2), "power_mw is '20'"),
    (lambda: hpp.Battery(True, 2), "power_mw is True"),
    (lambda: hpp.Battery(None, 2), "power_mw is None"),
    (lambda: hpp.Battery([], 2), "power_mw is empty"),
    (lambda: hpp.Battery([1, 2], [1, 2, 3]), "power_mw (2,), energy_mwh (3,)"),
    (lambda: hpp.Plant(1, 1, {"power_mw": 1}), "battery must be an hppjax.Battery"),
    (lambda: hpp.Plant(1, 1, curtailment="no"), "curtailment must be true or false"),
    (lambda: solve(np.ones(96), np.ones(24)), "price has 96 steps but generation_mw has 24"),
    (lambda: solve(step_hours=[1, 1, 1]), "price has 2 steps but step_hours has 3"),
    (lambda: solve([[1, 2], [3, np.nan]]), "price[1, 1] is nan"),
    (lambda: solve([[1, 2], [3]]), "price is [[1, 2], [3]]"),
    (lambda: solve(5), "price has shape ()"),
    (lambda: solve(generation_mw=[1, -1]), "generation_mw[1] is -1"),
    (lambda: solve(np.ones((3, 2)), end_value=[1, 2]), "price (3,), end_value (2,)"),
    (lambda: solve(initial_mwh=3), "initial_mwh is 3...energy_mwh is 2"),
    (lambda: solve(end_soc=50), "end_soc is 50...0.5"),
    (lambda: solve(solver="chian"), "Did you mean 'chain'"),
    (lambda: solve(exact="yes"), "exact must be True or False"),
    (lambda: solve(plant=zhu_plant(ramp_mw_per_hour=5), solver="chain"), "ramp_mw_per_hour is set"),
    (
        lambda: solve(np.ones(48), plant=small_plant(max_cycles_per_day=1), solver="chain"),
        "max_cycles_per_day",
    ),
    (
        lambda: solve(plant=small_plant(quadratic_wear_cost=1), solver="chain"),
        "quadratic_wear_cost",
    ),
    (lambda: solve(np.ones(599), plant=small_plant(leakage_per_hour=0.9)), "0.9...599 hours"),
    (lambda: PRESET("nordic-twoprice"), "Did you mean 'nordic-two-price'"),
    (lambda: PRESET("gb", imbalance_fees=1), "Did you mean 'imbalance_fee'"),
    (lambda: PRESET("gb", timezone="copenhagen"), "Did you mean 'Europe/Copenhagen'"),
    (lambda: PRESET("gb", timezone="../x"), "Unknown timezone"),
    (lambda: PRESET("gb", bid_minutes=20), "bid_minutes is 20"),
    (lambda: PRESET("gb", bid_minutes=15), "settlement_minutes is 30 and bid_minutes is 15"),
    (lambda: PRESET("gb", gate_closure_hour=25), "gate_closure_hour is 25"),
    (lambda: PRESET("gb", gate_closure_hour=[9, 12]), "gate_closure_hour must be one number"),
    (
        lambda: history(wind=120 * np.ones(48)),
        "wind is 120 at 2024-10-24 22:00 UTC...share of installed",
    ),
    (
        lambda: history(spot_price=np.where(np.arange(48) == 3, np.nan, 1)),
        "nan at 2024-10-25 01:00",
    ),
    (lambda: history(wind=np.ones(12)), "spot_price has 48 values but wind has 12"),
    (lambda: history(start="2024-01-01T00:00"), "start...with its zone"),
    (lambda: history(step_minutes=10), "step_minutes is 10"),
    (lambda: history(solar=None), "solar_forecast but no solar"),
    (lambda: Bootstrap("history.csv"), "history must be a History"),
    (lambda: Bootstrap(HISTORY, count=0), "count must be a whole number from 1"),
    (lambda: Synthetic(seed=1.5), "seed must be a whole number...1.5"),
    (lambda: Synthetic(start="2025-02-01", end="2025-01-01"), "start is 2025-02-01 and end is"),
    (lambda: DayAhead(foresight="true"), "foresight must be true or false"),
    (lambda: run(strategy=DayAhead), "strategy must be a strategy, such as"),
    (lambda: run(market="gb"), "market must be an hppjax.Market"),
    (lambda: run(scenarios="history.csv"), "scenarios must be a History"),
    (lambda: run(chunk_size=0), "chunk_size must be a whole number"),
    (lambda: run(trace=[1]), "trace must be a whole number from 0 to 0"),
    (lambda: run(trace=True), "trace must be a list of scenario numbers"),
    (lambda: run(plant=jax.tree.map(lambda v: -v, zhu_plant())), "power_mw is -20"),
    (
        lambda: run(plant=zhu_plant([1, 2]), strategy=DayAhead(end_value=[1, 2, 3])),
        "end_value (3,)",
    ),
    (
        lambda: run(
            plant=zhu_plant(solar_mw=1), scenarios=history(solar=None, solar_forecast=None)
        ),
        "no solar",
    ),
    (
        lambda: run(scenarios=random_history(days=1), market=PRESET("gb")),
        "no whole day in Europe/London",
    ),
    (lambda: run(market=PRESET("gb", timezone="Asia/Kolkata")), "Midnight in Asia/Kolkata"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_argument(call, message):
    with pytest.raises(hpp.InputError, match=".*".join(map(re.escape, message.split("...")))):
        call()
