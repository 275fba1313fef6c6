import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.optimise.search import on_host as search
from tests.problems import small_plant, solved_in_batches
from tests.reference.stacking import stacking_optimum
from tests.reserve_problems import (
    assert_headroom_is_held,
    dk2_days,
    ercot_month,
    stacking_problem,
)

SYMMETRIC = hpp.ReserveProduct("symmetric", 1, 1, 0.5, 0.5)
BLOCKED = dataclasses.replace(SYMMETRIC, block_hours=4)
SOLVERS = ["auto", pytest.param("jaxopt", marks=pytest.mark.thorough)]


def flat_day(reserve=SYMMETRIC, reserve_price=10.0, **changes):
    """All that keep its structure share one compilation."""
    return {
        "plant": small_plant(soc_initial=0.5),
        "price": np.full(24, 50.0),
        "generation_mw": np.zeros(24),
        "step_hours": np.ones(24),
        "initial_mwh": 1.0,
        "end_soc": 0.5,
        "reserves": [reserve],
        "reserve_prices": {reserve.name: reserve_price * np.ones(24)},
    } | changes


def without_reserves(problem):
    return {key: value for key, value in problem.items() if not key.startswith("reserve")}


@functools.cache
def seeded(has_every_term):
    """240 and 60 problems, with their optima."""
    seeds = range(240, 300) if has_every_term else range(240)
    problems = [stacking_problem(seed, has_every_term=has_every_term) for seed in seeds]
    return problems, *np.transpose([stacking_optimum(**problem) for problem in problems])


def field_of(schedules, name):
    return np.array([getattr(schedule, name) for schedule in schedules])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_flat_day_holds_a_symmetric_reserve_throughout(solver):
    schedule = hpp.solve_dispatch(**flat_day(), solver=solver)
    assert schedule.status == hpp.Status.OPTIMAL
    np.testing.assert_allclose(schedule.objective, 240, atol=1e-6)
    np.testing.assert_allclose(schedule.reserve_mw["symmetric"], 1, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("reserve_price", [0, -5])
@pytest.mark.parametrize("reserve", [SYMMETRIC, pytest.param(BLOCKED, marks=pytest.mark.thorough)])
def test_a_reserve_that_pays_nothing_is_not_held(reserve, reserve_price, solver):
    schedule = hpp.solve_dispatch(**flat_day(reserve, reserve_price), solver=solver)
    assert np.all(schedule.reserve_mw["symmetric"] == 0)


def test_below_its_floor_a_battery_holds_no_upward_energy():
    problem = flat_day(plant=small_plant(power_mw=0.25, soc_min=0.3), initial_mwh=0.0)
    schedule = jax.device_get(hpp.solve_dispatch(**problem))
    assert schedule.status == hpp.Status.OPTIMAL
    assert_headroom_is_held(schedule, problem, 1e-7)
    assert np.all(schedule.reserve_mw["symmetric"][:3] == 0)
    np.testing.assert_allclose(schedule.reserve_mw["symmetric"].sum(), 21 * 0.25 - 0.25, atol=1e-6)


def test_quadratic_wear_spreads_the_charge_beside_a_reserve():
    downward = hpp.ReserveProduct("symmetric", down_power=1)
    plant = small_plant(quadratic_wear_cost=30)
    schedule = hpp.solve_dispatch(**flat_day(downward, plant=plant, initial_mwh=0.0))
    np.testing.assert_allclose(schedule.charge_mw, 1 / 24, atol=1e-6)
    np.testing.assert_allclose(schedule.objective, 230 - 50 - 30 / 24, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "energy_alone", "with_reserves"),
    [
        (ercot_month, 970_937.15, 2_619_224.10),
        (functools.partial(dk2_days, is_hybrid=False), 53_572.40, 387_311.74),
        (functools.partial(dk2_days, is_hybrid=True), 19_567_130.13, 24_932_762.02),
    ],
    ids=["ercot", "dk2 battery", "dk2 hybrid"],
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_reference_values(problem, energy_alone, with_reserves, solver):
    alone = hpp.solve_dispatch(**without_reserves(problem()))
    stacked = hpp.solve_dispatch(**problem(), solver=solver)
    assert alone.reserve_mw == {}
    assert np.all(np.asarray(stacked.status) == hpp.Status.OPTIMAL)
    totals = [np.asarray(schedule.objective).sum() for schedule in (alone, stacked)]
    np.testing.assert_allclose(totals, [energy_alone, with_reserves], rtol=1e-8, atol=0.005)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("has_every_term", [False, True])
def test_random_problems_equal_the_milp(has_every_term, solver):
    problems, money, shortfall_mwh = seeded(has_every_term)
    schedules = solved_in_batches(problems, solver=solver)
    assert np.all(field_of(schedules, "status") == hpp.Status.OPTIMAL)
    np.testing.assert_allclose(field_of(schedules, "objective"), money, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(field_of(schedules, "end_shortfall_mwh"), shortfall_mwh, atol=1e-5)
    for schedule, problem in zip(schedules, problems, strict=True):
        assert_headroom_is_held(schedule, problem, 3e-5)


def assert_bracketed(schedules, has_every_term, unproven):
    problems, money, shortfall_mwh = seeded(has_every_term)
    objective, gap, status = (field_of(schedules, k) for k in ("objective", "gap", "status"))
    assert set(status) == {hpp.Status.OPTIMAL, unproven}
    assert np.all(gap[status == hpp.Status.OPTIMAL] == 0)
    rounding = 1e-6 * (1 + abs(money))
    is_comparable = field_of(schedules, "end_shortfall_mwh") < shortfall_mwh + 1e-5
    assert np.all((objective <= money + rounding)[is_comparable])
    assert np.all(money <= objective + gap + rounding)
    for schedule, problem in zip(schedules, problems, strict=True):
        assert_headroom_is_held(schedule, problem, 3e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "jaxopt"])
@pytest.mark.parametrize("has_every_term", [False, True])
def test_rounded_schedules_hold_their_headroom_and_bracket_the_milp(has_every_term, solver):
    schedules = solved_in_batches(seeded(has_every_term)[0], solver=solver, exact=False)
    assert_bracketed(schedules, has_every_term, hpp.Status.FEASIBLE)


def test_a_search_that_is_stopped_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_NODE_STEPS", 0)
    monkeypatch.setattr(search, "_FEWEST_NODES", 1)
    problems = seeded(False)[0]
    stopped = solved_in_batches(problems + problems[:1])[:-1]  # a new shape, to be traced anew
    assert_bracketed(stopped, False, hpp.Status.NODE_LIMIT)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "jaxopt"])
@pytest.mark.parametrize("has_every_term", [False, True])
def test_single_precision(has_every_term, solver):
    problems, money, _ = seeded(has_every_term)
    with jax.enable_x64(False):
        schedules = solved_in_batches(problems, solver=solver)
    assert schedules[0].reserve_mw["both"].dtype == np.float32
    np.testing.assert_allclose(field_of(schedules, "objective"), money, rtol=2e-3, atol=2)
    for schedule, problem in zip(schedules, problems, strict=True):
        assert_headroom_is_held(schedule, problem, 0.1)


@pytest.mark.thorough
def test_pieces_blocks_and_vmap_agree():
    problems, money, _ = seeded(False)
    np.testing.assert_allclose(
        field_of(solved_in_batches(problems * 5), "objective"), np.tile(money, 5), 1e-6, 1e-6
    )
    batch = jax.tree.map(lambda *leaves: np.array(leaves, float), *problems * 5)
    for solve in (jax.jit, jax.vmap):
        schedule = solve(lambda problem: hpp.solve_dispatch(**problem))(batch)
        np.testing.assert_allclose(schedule.objective, np.tile(money, 5), 1e-6, 1e-6)


ROUND = {
    "power_mw": 20.0,
    "energy_mwh": 40.0,
    "export_mw": 100.0,
    "soc_min": 0.05,
    "charge_efficiency": 0.95,
    "wear_cost": 4.0,
    "price": 1.0,
    "reserve_price": 1.0,
    "market_mw": 60.0,
    "market_share": 0.1,
    "up_power": 1.34,
    "down_hours": 3.0,
    "up_activation": 0.1,
}


def figures_at(values, solver):
    """The objective, and one number that stands for the schedule."""
    v, rng = dict(zip(ROUND, jnp.moveaxis(values, -1, 0), strict=True)), np.random.default_rng(4)
    own = {name: v[name] for name in ("soc_min", "charge_efficiency", "wear_cost")}
    battery = hpp.Battery(v["power_mw"], v["energy_mwh"], **own)
    own_terms = {name: v[name] for name in ("up_activation", "market_share")}
    terms = {"block_hours": 4, "down_activation": 0.05, "activation_price": "spot"} | own_terms

    def scaled(name, low, high):
        return v[name][..., None] * rng.uniform(low, high, (1,) * v[name].ndim + (12,))

    schedule = hpp.solve_dispatch(
        hpp.Plant(120, v["export_mw"], battery, import_mw=10),
        scaled("price", -20, 120),
        rng.uniform(0, 95, 12),
        end_soc=0.5,
        reserves=[
            hpp.ReserveProduct("both", v["up_power"], 1.34, 1, v["down_hours"], **terms),
            hpp.ReserveProduct("upward", 1, 0.2, 0.5, 0),
        ],
        reserve_prices={"both": scaled("reserve_price", 60, 160), "upward": rng.uniform(0, 20, 12)},
        reserve_market_mw={"both": scaled("market_mw", 0.5, 3)},
        solver=solver,
    )
    held_mw = schedule.reserve_mw["both"] + 0.3 * schedule.reserve_mw["upward"]
    return jnp.stack([schedule.objective, held_mw.sum(-1)], axis=-1)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "jaxopt"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_equal_central_differences(mode, solver):
    derivative = jax.jit(mode(functools.partial(figures_at, solver=solver)))
    round_values = np.array(list(ROUND.values()))
    for values in (round_values, round_values * np.linspace(0.91, 1.03, len(ROUND))):
        moves = np.diag(1e-4 * values)
        above, below = figures_at(values + np.stack([moves, -moves]), "auto")
        differences, found = (above - below).T / 2e-4, derivative(values) * values[None]
        assert np.all(abs(differences[0]) > 0.1)
        np.testing.assert_allclose(found[0], differences[0], rtol=1e-3, atol=1e-2)
        np.testing.assert_allclose(found[1], differences[1], rtol=1e-2, atol=2e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reserve_prices": {}}, "reserve 'symmetric' has no price"),
        ({"reserves": []}, "reserve_prices has 'symmetric', but reserves has no product"),
        ({"reserve_market_mw": {"other": 5}}, "reserve_market_mw has 'other'"),
        ({"reserve_prices": [10]}, "reserve_prices must be a dictionary"),
        ({"reserve_prices": {"symmetric": np.ones(6)}}, r"24 steps but reserve_prices\['sy.* 6"),
        ({"reserve_prices": {"symmetric": np.nan}}, "nan, but must be a finite price per MW and"),
        ({"reserve_market_mw": {"symmetric": -1}}, "-1, but must be a finite power"),
        ({"reserves": SYMMETRIC}, "reserves must be a list"),
        ({"reserves": [SYMMETRIC] * 2}, "names 'symmetric' twice"),
        ({"solver": "chain"}, "reserves is set, which solver 'chain' cannot carry"),
        ({"reserves": [BLOCKED], "step_hours": 3}, "Step 1 runs from hour 3 to hour 6, across"),
        (
            {"reserves": [hpp.ReserveProduct("symmetric", [1, 2])], "end_soc": [0.1, 0.2, 0.3]},
            r"do not broadcast.*reserves\[0\].up_power \(2,\)",
        ),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(hpp.InputError, match=message):
        hpp.solve_dispatch(**flat_day(**changes))


def test_a_step_may_hold_whole_blocks():
    schedule = hpp.solve_dispatch(**flat_day(step_hours=np.full(24, 2.0)))
    np.testing.assert_allclose(schedule.objective, 480, atol=1e-6)


@pytest.mark.thorough
def test_traced_bad_arguments_set_the_status():
    @jax.jit
    def status(step_hours, reserve_price, power):
        reserve = hpp.ReserveProduct("fcr", up_power=power, block_hours=4)
        problem = flat_day(reserve, reserve_price, step_hours=step_hours)
        return hpp.solve_dispatch(**problem).status

    assert status(1.0, 10.0, 1.0) == hpp.Status.OPTIMAL
    for wrong in ((3.0, 10.0, 1.0), (1.0, np.nan, 1.0), (1.0, 10.0, 0.0), (1.0, 10.0, -1.0)):
        assert status(*wrong) == hpp.Status.INVALID_INPUT
