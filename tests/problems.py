"""Seeded random dispatch problems, and the check that a schedule is feasible."""

import contextlib
import dataclasses
import math

import jax
import numpy as np
import pytest

import hppjax as hpp


def small_plant(**battery):
    """1 MW and 2 MWh, lossless, alone on a 1 MW connection."""
    defaults = {"power_mw": 1, "energy_mwh": 2, "charge_efficiency": 1, "discharge_efficiency": 1}
    return hpp.Plant(wind_mw=0, export_mw=1, import_mw=1, battery=hpp.Battery(**defaults | battery))


def random_problem(seed, *, negative_share=0.1, step_counts=(1, 5, 24)):
    """Arguments for `solve_dispatch`. Round numbers, for their ties, are as common as odd ones."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    soc_min, soc_max = pick(0, 0, 0.2, rng.uniform(0, 0.4)), pick(1, 1, rng.uniform(0.6, 1))
    battery = hpp.Battery(
        power_mw=pick(0, 20, 20, 20, 150, rng.uniform(1, 60), rng.uniform(1, 60)),
        energy_mwh=pick(0, 60, 60, 60, 10, rng.uniform(1, 300), rng.uniform(1, 300)),
        soc_min=soc_min,
        soc_max=soc_max,
        soc_initial=pick(soc_min, soc_max, 0.5),
        charge_efficiency=pick(1, 0.95, rng.uniform(0.6, 1)),
        discharge_efficiency=pick(1, 0.95, rng.uniform(0.6, 1)),
        leakage_per_hour=pick(0, 0, 0.001, rng.uniform(0, 0.2)),
        wear_cost=pick(0, 0, rng.uniform(0, 10)),
    )
    plant = hpp.Plant(
        wind_mw=120,
        export_mw=pick(0, 100, 100, 100, 30, rng.uniform(10, 150)),
        import_mw=pick(0, 100, rng.uniform(0, 30)),
        battery=battery,
        curtailment=pick(True, False),
    )
    steps = pick(*step_counts)
    price = rng.uniform(0, 100, steps) * np.where(rng.random(steps) < negative_share, -1, 1)
    generation_mw = np.clip(rng.normal(50, 60, steps), 0, 120)
    return {
        "plant": plant,
        "price": pick(price, np.round(price / 25) * 25, np.repeat(price, 4)[:steps]),
        "generation_mw": pick(generation_mw, np.round(generation_mw, -1), np.zeros(steps)),
        "step_hours": pick(np.ones(steps), np.full(steps, 0.25), rng.choice([0, 0.5, 1], steps)),
        "initial_mwh": pick(battery.soc_initial, rng.uniform(0, soc_max)) * battery.energy_mwh,
        "end_value": pick(0, 0, 50, rng.uniform(-20, 100)),
        "end_soc": pick(None, None, 0.5, rng.random()),
    }


def coupled_problem(seed):
    """With a ramp limit and a cycle cap. About one in five has no feasible schedule."""
    problem = random_problem(seed, negative_share=0.4, step_counts=[24])
    rng, plant = np.random.default_rng([seed, 1]), problem["plant"]
    battery = dataclasses.replace(
        plant.battery,
        max_cycles_per_day=rng.choice([1, 0.5, rng.uniform(0.2, 3)]),
        # So that the cap lets it hold its floor: where it does not, the reference ranks otherwise.
        leakage_per_hour=min(plant.battery.leakage_per_hour, 0.01),
    )
    ramp = rng.choice([20, 60, rng.uniform(5, 200)])
    return problem | {
        "plant": dataclasses.replace(plant, battery=battery, ramp_mw_per_hour=ramp),
        "initial_mwh": max(problem["initial_mwh"], battery.soc_min * battery.energy_mwh),
        "initial_export_mw": rng.uniform(0, min(plant.export_mw, problem["generation_mw"][0] + 5)),
    }


def with_budget(problem, seed):
    """Of cycles. It binds in about half of the problems."""
    rng, plant = np.random.default_rng([seed, 3]), problem["plant"]
    cycles = rng.choice([0, 365, 365, 730, *rng.uniform(20, 900, 6)])
    battery = dataclasses.replace(plant.battery, max_cycles_per_year=cycles)
    return problem | {"plant": dataclasses.replace(plant, battery=battery)}


def with_every_term(problem, seed):
    """Each is often without effect, and often round."""
    rng, plant, steps = np.random.default_rng([seed, 2]), problem["plant"], len(problem["price"])

    def pick(*options):
        return options[rng.integers(len(options))]

    def series(idle, usual, low, high):
        odd = rng.uniform(low, high, steps)
        sometimes = np.where(rng.random(steps) < 0.3, pick(low, usual), idle)
        return pick(np.full(steps, idle), np.full(steps, usual), odd, sometimes) * 1.0

    battery = dataclasses.replace(
        plant.battery,
        charge_mw=pick(plant.battery.power_mw, 10, rng.uniform(1, 60)),
        auxiliary_mw=pick(0, 1, rng.uniform(0, 5)),
    )
    price = problem["price"]
    return problem | {
        "plant": dataclasses.replace(
            plant, battery=battery, inverter_mw=pick(1000, 30, 20, rng.uniform(0, 80))
        ),
        "import_price": price + series(0, 25, 0, 40),
        "generation_premium": pick(series(0, 25, -30, 60), series(0, 50, 0, 80), 50 - price),
        "firm_mw": series(0, 30, 0, 110),
        "shortfall_penalty": pick(series(0, 25, 0, 100), series(200, 1000, 0, 300)),
        "export_limit_mw": series(200, 50, 0, 120),
        "import_limit_mw": series(200, 10, 0, 40),
        "battery_availability": series(1, 0.5, 0, 1),
        "solar_generation_mw": problem["generation_mw"] * series(0, 0.5, 0, 1),
    }


def of_two_kinds(problem):
    """Either curtailment or a goal, so that a set of problems needs only two compilations."""
    end_soc = None if problem["plant"].curtailment else problem["end_soc"] or 0.5
    return problem | {"end_soc": end_soc}


def solved_in_batches(problems, **options):
    """A schedule for each problem. Those of one structure are solved as one batch."""
    batches, schedules = {}, {}
    for number, problem in enumerate(problems):
        batches.setdefault(jax.tree.structure(problem), []).append(number)
    for numbers in batches.values():
        batch = jax.tree.map(lambda *v: np.array(v, float), *(problems[n] for n in numbers))
        solved = jax.device_get(hpp.solve_dispatch(**batch, **options))
        for lane, number in enumerate(numbers):
            schedules[number] = jax.tree.map(lambda leaf, lane=lane: leaf[lane], solved)
    return [schedules[number] for number in range(len(problems))]


def assert_feasible(schedule, problem, tolerance):
    """Replay a schedule in plain NumPy. `tolerance` is in MW and MWh."""
    plant, battery = problem["plant"], problem["plant"].battery
    generation_mw, hours = problem["generation_mw"], problem["step_hours"]
    charge, discharge, export, curtailed, stored = (
        np.asarray(getattr(schedule, name), float)
        for name in ("charge_mw", "discharge_mw", "export_mw", "curtailed_mw", "stored_mwh")
    )

    def assert_within(low, value, high):
        assert np.all(low - tolerance <= value)
        assert np.all(value <= high + tolerance)

    assert np.all(charge * discharge == 0)
    assert_within(0, charge, battery.power_mw)
    assert_within(0, discharge, battery.power_mw)
    assert_within(-plant.import_mw, export, plant.export_mw)
    must_use = 0 if plant.curtailment else np.minimum(generation_mw, plant.export_mw)
    assert_within(must_use, generation_mw - curtailed, generation_mw)
    assert_within(0, generation_mw - curtailed + discharge - charge - export, 0)

    before = np.concatenate([[problem["initial_mwh"]], stored[:-1]])
    moved = (charge * battery.charge_efficiency - discharge / battery.discharge_efficiency) * hours
    assert_within(0, before * (1 - battery.leakage_per_hour) ** hours + moved - stored, 0)
    floor_mwh = np.where(discharge > tolerance, battery.soc_min * battery.energy_mwh, 0)
    assert_within(floor_mwh, stored, battery.soc_max * battery.energy_mwh)

    if plant.ramp_mw_per_hour is not None:
        changes = np.diff(export[hours > 0], prepend=problem["initial_export_mw"])
        assert_within(0, np.abs(changes), plant.ramp_mw_per_hour * hours[hours > 0])
    if battery.max_cycles_per_day is not None:
        assert_within(0, np.abs(moved).sum(), 2 * battery.energy_mwh * battery.max_cycles_per_day)
    if battery.max_cycles_per_year is not None:
        cycles = battery.max_cycles_per_year * hours.sum() / 8760
        assert_within(0, np.abs(moved).sum(), 2 * battery.energy_mwh * cycles)

    money = (problem["price"] * export - battery.wear_cost * (charge + discharge)) @ hours
    money += problem["end_value"] * stored[-1]
    assert abs(money - float(schedule.objective)) <= 1000 * tolerance


@contextlib.contextmanager
def as_on_an_accelerator():
    """Keeps chains in JAX, but for those that need a search."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hppjax.optimise.dispatch._FEWEST_NUMBA_CELLS", math.inf)
        patch.setattr("hppjax.optimise.chain.solver.on_cpu", lambda: False)
        yield
    jax.clear_caches()
