"""Dispatch problems with reserves, seeded and real, and the check that headroom is held."""

import csv
import dataclasses
import datetime as dt
import functools

import numpy as np

import hppjax as hpp
from tests.histories import COPENHAGEN, real_file

FCR = (
    hpp.ReserveProduct("fcr_n", 1.34, 1.34, 1, 1),
    hpp.ReserveProduct("fcr_d_up", 1, 0.2, 1 / 3, 0),
    hpp.ReserveProduct("fcr_d_down", 0.2, 1, 0, 1 / 3),
)
_STEPS = 12


def stacking_problem(seed, *, has_every_term=False):
    """Arguments for `solve_dispatch`, of one structure. Round numbers are as common as odd ones."""
    rng = np.random.default_rng([seed, 3])

    def pick(*options):
        return options[rng.integers(len(options))]

    def prices(most, negative_share):
        odd = rng.uniform(0, most, _STEPS) * np.where(rng.random(_STEPS) < negative_share, -1, 1)
        return pick(odd, odd, np.round(4 * odd / most) * most / 4, np.repeat(odd, 4)[:_STEPS])

    def product(name, block_hours, up, down):
        rates = [pick(0, 0.1, rng.uniform(0, 0.3)) * has_every_term * way for way in (up, down)]
        return hpp.ReserveProduct(
            name,
            *(pick(1, 1.34, rng.uniform(1, 2)) if way else pick(0, 0.2) for way in (up, down)),
            *(pick(0, 0.5, 1, rng.uniform(0, 4)) * way for way in (up, down)),
            block_hours=block_hours,
            up_activation=rates[0],
            down_activation=rates[1],
            activation_price="spot" if up else "none",
            market_share=pick(1, 0.1, 0.5),
        )

    soc_min, soc_max = pick(0, 0.05, rng.uniform(0, 0.4)), pick(1, 0.95, rng.uniform(0.6, 1))
    battery = hpp.Battery(
        power_mw=pick(20, 20, 20, 150, rng.uniform(1, 60), rng.uniform(0, 60), 20 * (seed % 7 > 0)),
        energy_mwh=pick(40, 40, 60, 10, rng.uniform(1, 300), 40 * (seed % 5 > 0)),
        soc_min=soc_min,
        soc_max=soc_max,
        soc_initial=pick(soc_min, soc_max, 0.5, 0.5),
        charge_efficiency=pick(1, 0.95, rng.uniform(0.6, 1)),
        discharge_efficiency=pick(1, 0.95, rng.uniform(0.6, 1)),
        leakage_per_hour=pick(0, 0.001, rng.uniform(0, 0.1)) * (soc_min == 0),
        wear_cost=pick(0, 4, rng.uniform(0, 10)),
    )
    plant = hpp.Plant(
        wind_mw=120,
        export_mw=pick(100, 100, 30, 10, rng.uniform(0, 150)),
        import_mw=pick(0, 0, 100, rng.uniform(0, 30)),
        battery=battery,
    )
    wind_mw = np.clip(rng.normal(60, 60, _STEPS), 0, 120)
    reserves = product("both", 4, 1, 1), product("upward", 1, 1, 0), product("downward", 2, 0, 1)
    uneven = np.array([1, 0.5, 0, 0.5, 1, 1, 0, 0.25, 0.75, 1, 1, 0])
    problem = {
        "plant": plant,
        "price": prices(100, pick(0, 0.2, 0.5)),
        "generation_mw": pick(wind_mw, wind_mw, np.round(wind_mw, -1), np.zeros(_STEPS)),
        "step_hours": pick(np.ones(_STEPS), np.ones(_STEPS), np.full(_STEPS, 0.5), uneven),
        "end_value": pick(0, 0, 50, rng.uniform(-20, 100)),
        "reserves": reserves,
        "reserve_prices": {p.name: prices(pick(4, 20, 60), 0.15) for p in reserves},
    }
    if not has_every_term:
        return problem
    battery = dataclasses.replace(
        battery,
        max_cycles_per_day=pick(0.5, 1, 20, rng.uniform(0.2, 3)),
        charge_mw=pick(battery.power_mw, 10, rng.uniform(1, 60)),
        auxiliary_mw=pick(0, 0, 1),
    )
    ramp = pick(30, 1000, rng.uniform(10, 200))
    return problem | {
        "plant": dataclasses.replace(plant, battery=battery, ramp_mw_per_hour=ramp),
        "end_soc": pick(0.5, battery.soc_initial, rng.random()),
        "import_price": problem["price"] + pick(0, 25, rng.uniform(0, 40)),
        "generation_premium": pick(0, 25, rng.uniform(-30, 60)) * np.ones(_STEPS),
        "battery_availability": np.where(rng.random(_STEPS) < 0.2, pick(0, 0.5, 1), 1.0),
        "reserve_market_mw": {"both": rng.choice([0, 20, 100, 100, 300, 300], _STEPS) * 1.0},
    }


def assert_headroom_is_held(schedule, problem, tolerance):
    """Replay a schedule in plain NumPy. `tolerance` is in MW and MWh."""
    plant, battery, hours = problem["plant"], problem["plant"].battery, problem["step_hours"]
    charge, discharge, export, curtailed, stored = (
        np.asarray(getattr(schedule, name), float)
        for name in ("charge_mw", "discharge_mw", "export_mw", "curtailed_mw", "stored_mwh")
    )
    lasts, starts = hours > 0, np.cumsum(hours) - hours

    def taken(need):
        return sum(getattr(p, need) * schedule.reserve_mw[p.name] for p in problem["reserves"])

    def assert_at_most(value, limit):
        assert np.all((value <= limit + tolerance) | ~lasts), np.max(value - limit)

    for product in problem["reserves"]:
        held, block = schedule.reserve_mw[product.name], (starts + 1e-6) // product.block_hours
        assert np.all(held >= 0)
        assert np.all(held[~lasts] == 0)
        assert all(np.ptp(held[lasts & (block == one)]) == 0 for one in block[lasts])
        if product.name in problem.get("reserve_market_mw", {}):
            assert_at_most(held, product.market_share * problem["reserve_market_mw"][product.name])

    available = problem.get("battery_availability", 1)
    charge_mw = battery.power_mw if battery.charge_mw is None else battery.charge_mw
    assert np.all(charge * discharge == 0)
    assert_at_most(discharge - charge + taken("up_power"), available * battery.power_mw)
    assert_at_most(charge - discharge + taken("down_power"), available * charge_mw)
    assert_at_most(export + taken("up_power"), plant.export_mw)
    assert_at_most(-export + taken("down_power"), plant.import_mw + battery.auxiliary_mw)
    used_mw = problem["generation_mw"] - curtailed
    assert_at_most(abs(used_mw + discharge - charge - battery.auxiliary_mw - export), 0)
    assert_at_most(-np.minimum(used_mw, curtailed), 0)

    initial_mwh = problem.get("initial_mwh", battery.soc_initial * battery.energy_mwh)
    before = np.concatenate([[initial_mwh], stored[:-1]])
    added = (charge + taken("down_activation")) * battery.charge_efficiency * hours
    drawn = (discharge + taken("up_activation")) / battery.discharge_efficiency * hours
    kept = before * (1 - battery.leakage_per_hour) ** hours
    assert np.all(abs(kept + added - drawn - stored) <= tolerance)
    for level in (before, stored):
        spare_mwh = np.maximum(level - battery.soc_min * battery.energy_mwh, 0)
        assert_at_most(taken("up_hours") / battery.discharge_efficiency, spare_mwh)
        room_mwh = battery.soc_max * battery.energy_mwh - level
        assert_at_most(taken("down_hours") * battery.charge_efficiency, room_mwh)
    if battery.max_cycles_per_day is not None:
        assert_at_most(np.sum(added + drawn), 2 * battery.energy_mwh * battery.max_cycles_per_day)
    if plant.ramp_mw_per_hour is not None:
        changes = abs(np.diff(export[lasts]))
        assert np.all(changes <= plant.ramp_mw_per_hour * hours[lasts][1:] + tolerance)


def dk2_days(*, is_hybrid):
    """The 335 local days from 1 February 2024, as one batch of 25 steps, with the FCR products."""
    columns = _columns_of("dk2_reserves_2023_2024.csv")
    dates = np.array([time.astimezone(COPENHAGEN).date().isoformat() for time in columns["time"]])
    _, firsts, counts = np.unique(dates, return_index=True, return_counts=True)
    firsts, counts = (v[dates[firsts] >= "2024-02-01"][:335, None] for v in (firsts, counts))
    steps = firsts + np.minimum(np.arange(25), counts - 1)
    size = 20 if is_hybrid else 1
    battery = hpp.Battery(size, 2 * size, soc_min=0.05, soc_max=0.95, soc_initial=0.5, wear_cost=4)
    plant = hpp.Plant(120, 100, battery) if is_hybrid else hpp.Plant(0, 1, battery, import_mw=1)
    return {
        "plant": plant,
        "price": columns["spot_price"][steps],
        "generation_mw": plant.wind_mw * columns["wind"][steps],
        "step_hours": 1.0 * (np.arange(25) < counts),
        "end_soc": 0.5,
        "reserves": FCR,
        "reserve_prices": {p.name: columns[f"{p.name}_price"][steps] for p in FCR},
    }


def ercot_month():
    """July 2023 as one problem, with all five services."""
    columns, efficiency = _columns_of("ercot_2023_07.csv"), 0.927
    hours = {"reg_up": 1, "rrs": 1, "ecrs": 2, "nonspin": 4}
    reserves = [hpp.ReserveProduct(name, up_power=1, up_hours=h) for name, h in hours.items()]
    reserves.append(hpp.ReserveProduct("reg_down", down_power=1, down_hours=1))
    battery = hpp.Battery(
        100, 200, soc_initial=0, charge_efficiency=efficiency, discharge_efficiency=efficiency
    )
    return {
        "plant": hpp.Plant(0, 100, battery, import_mw=100),
        "price": columns["spot_price"],
        "generation_mw": 0,
        "reserves": reserves,
        "reserve_prices": {p.name: columns[f"{p.name}_price"] for p in reserves},
    }


@functools.cache
def _columns_of(name):
    with real_file(name).open(encoding="utf-8") as file:
        columns = {key: cells for key, *cells in zip(*csv.reader(file), strict=True)}
    times = list(map(dt.datetime.fromisoformat, columns.pop("time")))
    return {key: np.array(cells, float) for key, cells in columns.items()} | {"time": times}
