"""Fees, premiums, firm power, limits by time, auxiliary load and an inverter, in every solver."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import hppjax as hpp
from tests.problems import (
    coupled_problem,
    of_two_kinds,
    random_problem,
    small_plant,
    solved_in_batches,
    with_every_term,
)
from tests.reference.highs import InfeasibleError
from tests.reference.real_plant import real_plant_optimum

STEPS = 12


@functools.cache
def thousand_problems():
    problems = [
        with_every_term(of_two_kinds(random_problem(n, negative_share=0.3, step_counts=[STEPS])), n)
        for n in range(1000)
    ]
    return problems, [real_plant_optimum(**problem) for problem in problems]


def stakes(problem):
    """The money that full power would move at the price, as a floor for relative errors."""
    plant = problem["plant"]
    power_mw = max(problem["generation_mw"].max(), plant.battery.power_mw, plant.battery.charge_mw)
    return max(power_mw, 1) * max(np.abs(problem["price"]).max(), 1)


def assert_within_limits(schedule, problem, tolerance):
    plant, battery = problem["plant"], problem["plant"].battery
    generation_mw, solar_mw = problem["generation_mw"], problem["solar_generation_mw"]
    net_mw, used_mw = (
        schedule.discharge_mw - schedule.charge_mw,
        generation_mw - schedule.curtailed_mw,
    )
    import_mw = np.minimum(plant.import_mw, problem["import_limit_mw"]) + battery.auxiliary_mw
    # Some split of the generation that is used must fit the inverter.
    least_solar_mw = np.maximum(used_mw - (generation_mw - solar_mw), 0)
    for low, value, high in [
        (0, schedule.charge_mw, battery.charge_mw * problem["battery_availability"]),
        (0, schedule.discharge_mw, battery.power_mw * problem["battery_availability"]),
        (0, schedule.charge_mw * schedule.discharge_mw, 0),
        (0, used_mw, generation_mw),
        (-import_mw, schedule.export_mw, np.minimum(plant.export_mw, problem["export_limit_mw"])),
        (0, used_mw + net_mw - battery.auxiliary_mw - schedule.export_mw, 0),
        (-np.inf, least_solar_mw + net_mw, plant.inverter_mw),
        (-plant.inverter_mw, np.minimum(solar_mw, used_mw) + net_mw, np.inf),
    ]:
        assert np.all((low - tolerance <= value) & (value <= high + tolerance))


@pytest.mark.parametrize(
    ("solver", "is_jax"),
    [("chain", True), ("chain", False), pytest.param("jaxopt", False, marks=pytest.mark.thorough)],
    ids=["chain", "chain in numba", "jaxopt"],
)
def test_a_thousand_problems_equal_the_milp(request, solver, is_jax):
    if is_jax:
        request.getfixturevalue("in_jax")
    problems, optima = thousand_problems()
    schedules = solved_in_batches(problems, solver=solver)
    for seed, (problem, schedule, best) in enumerate(zip(problems, schedules, optima, strict=True)):
        assert schedule.status == hpp.Status.OPTIMAL, seed
        assert schedule.objective == pytest.approx(best[0], rel=1e-6, abs=1e-6 * stakes(problem)), (
            seed
        )
        assert schedule.end_shortfall_mwh == pytest.approx(best[1], abs=1e-4), seed
        assert_within_limits(schedule, problem, 1e-9 if solver == "chain" else 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["chain", "jaxopt"])
def test_without_the_search_the_gap_bounds_the_loss(solver):
    problems, optima = thousand_problems()
    schedules = solved_in_batches(problems, solver=solver, exact=False)
    assert 50 < sum(schedule.gap > 0 for schedule in schedules) < 800
    for problem, schedule, (best, _) in zip(problems, schedules, optima, strict=True):
        slack = 1e-6 * (abs(best) + stakes(problem))
        if problem["end_soc"] is None:  # a relaxation may reach a goal by losing energy
            assert schedule.objective - slack <= best <= schedule.objective + schedule.gap + slack


@pytest.mark.thorough
def test_a_step_that_can_hardly_charge_or_discharge_costs_jaxopt_no_accuracy():
    problems = [
        problem
        | {
            "import_limit_mw": np.full(STEPS, 1e-5),
            "export_limit_mw": problem["export_limit_mw"] + 1e-5,
        }
        for problem in thousand_problems()[0]
        if problem["plant"].battery.power_mw > 0
    ]
    solved = (solved_in_batches(problems, solver=solver) for solver in ("jaxopt", "chain"))
    for seed, (problem, found, best) in enumerate(zip(problems, *solved, strict=True)):
        slack = 1e-6 * stakes(problem)
        assert found.objective == pytest.approx(best.objective, rel=1e-6, abs=slack), seed


@pytest.mark.thorough
def test_with_a_ramp_limit_and_a_cycle_cap_too():
    problems = [with_every_term(of_two_kinds(coupled_problem(n)), n) for n in range(150)]
    feasible = 0
    for seed, schedule in enumerate(solved_in_batches(problems)):
        try:
            best, _ = real_plant_optimum(**problems[seed])
        except InfeasibleError:
            assert schedule.status == hpp.Status.INFEASIBLE, seed
            continue
        feasible += 1
        assert schedule.status == hpp.Status.OPTIMAL, seed
        slack = 1e-6 * stakes(problems[seed])
        assert schedule.objective == pytest.approx(best, rel=1e-6, abs=slack), seed
    assert feasible > 50


VARIED = {
    "plant": ("export_mw", "import_mw", "inverter_mw"),
    "battery": ("power_mw", "energy_mwh", "charge_mw", "auxiliary_mw"),
    "series": (
        *("import_price", "generation_premium", "firm_mw", "shortfall_penalty"),
        *("export_limit_mw", "import_limit_mw", "battery_availability", "solar_generation_mw"),
    ),
}


@pytest.mark.parametrize("solver", ["chain", pytest.param("jaxopt", marks=pytest.mark.thorough)])
def test_gradients_lie_between_the_one_sided_differences(solver):
    """In a factor on each number or series, so that none leaves its range."""
    problems = [problem for problem in thousand_problems()[0] if problem["plant"].curtailment]
    if solver == "jaxopt":  # whose derivatives need a battery to speak of
        batteries = (problem["plant"].battery for problem in problems)
        sizes = [min(b.power_mw, b.charge_mw, b.energy_mwh) for b in batteries]
        problems = [problem for problem, size in zip(problems, sizes, strict=True) if size > 1]
    batch = jax.tree.map(lambda *v: np.array(v, float), *problems)
    names = [name for names in VARIED.values() for name in names]
    # JAXopt's are taken up to 1e-5 off in every limit, where a kink may already lie.
    steps = [1e-6, -1e-6] + [1e-4, -1e-4] * (solver == "jaxopt")

    def objective(factors, solver=solver):
        by_name, plant = dict(zip(names, factors, strict=True)), batch["plant"]

        def scaled(node, part):
            return {name: getattr(node, name) * by_name[name] for name in VARIED[part]}

        battery = dataclasses.replace(plant.battery, **scaled(plant.battery, "battery"))
        plant = dataclasses.replace(plant, battery=battery, **scaled(plant, "plant"))
        series = {name: batch[name] * by_name[name][:, None] for name in VARIED["series"]}
        extra = (batch["import_price"] - batch["price"]) * by_name["import_price"][:, None]
        series["import_price"] = batch["price"] + extra
        series["initial_mwh"] = batch["initial_mwh"] * by_name["energy_mwh"]
        return hpp.solve_dispatch(**batch | series | {"plant": plant}, solver=solver).objective

    point = np.ones((len(names), len(problems)))
    point[[names.index("battery_availability"), names.index("solar_generation_mw")]] = 0.9
    found = jax.jit(jax.grad(lambda factors: objective(factors).sum()))(point)
    middle = objective(point, "chain")
    slack = (1e-4 if solver == "chain" else 2e-4) * np.array(
        [stakes(problem) for problem in problems]
    )
    for name, slope, move in zip(names, found, np.eye(len(names))[..., None], strict=True):
        sides = np.array([(objective(point + s * move, "chain") - middle) / s for s in steps])
        assert np.mean(np.abs(sides[0]) > slack) > 0.03, name
        nearest = np.clip(slope, sides.min(axis=0), sides.max(axis=0))
        assert np.all(np.abs(slope - nearest) <= slack + 1e-4 * np.abs(nearest)), name


def test_traced_terms_that_are_out_of_range_spoil_only_their_own_problem():
    problems, optima = thousand_problems()
    chosen = [n for n, problem in enumerate(problems) if problem["plant"].curtailment]
    batch = jax.tree.map(lambda *v: np.array(v, float), *(problems[n] for n in chosen))
    rng, is_sound = np.random.default_rng(0), np.arange(len(chosen)) % 5 == 0

    def spoil(values):
        wrong = rng.choice([np.nan, np.inf, -np.inf, -1, -50], values.shape)
        return np.where((0.03 * ~is_sound > rng.random(values.shape).T).T, wrong, values)

    solve = jax.jit(lambda batch: hpp.solve_dispatch(**batch, solver="chain"))
    found = jax.device_get(solve(jax.tree.map(spoil, batch)))
    assert np.mean(found.status[~is_sound] == hpp.Status.INVALID_INPUT) > 0.9
    expected = np.array([optima[n][0] for n in chosen])
    np.testing.assert_allclose(found.objective[is_sound], expected[is_sound], 1e-6, 1e-2)


def plant_with(battery, **changes):
    return dataclasses.replace(small_plant(**{"soc_initial": 0} | battery), **changes)


CHARGES_SLOWLY = plant_with(
    {"energy_mwh": 4, "power_mw": 2, "charge_mw": 1}, export_mw=4, import_mw=0
)
SUBSIDISED = {"price": [-10, 50], "generation_mw": [1, 0], "generation_premium": 30}
CASES = {
    "a fee skips the small cycle": (
        plant_with({"energy_mwh": 1}),
        {"price": [50, 70, 10, 100], "step_hours": 6, "import_price": [80, 100, 40, 130]},
        60,
    ),
    "slow charging for two hours": (
        CHARGES_SLOWLY,
        {"price": [10, 10, 100], "generation_mw": [2, 2, 0]},
        220,
    ),
    "slow charging for one": (
        CHARGES_SLOWLY,
        {"price": [10, 10, 100], "generation_mw": [2, 0, 0]},
        110,
    ),
    "auxiliary load": (plant_with({"auxiliary_mw": 0.2}), {"price": np.full(24, 100)}, -480),
    "auxiliary load with no imports": (
        plant_with({"auxiliary_mw": 0.2}, import_mw=0),
        {"price": np.full(24, 100)},
        -480,
    ),
    "an outage of the connection": (
        plant_with({"power_mw": 5, "energy_mwh": 5}, export_mw=15),
        {"price": [50, 60, 40], "generation_mw": 10, "export_limit_mw": [15, 0, 15]},
        1100,
    ),
    "a premium at a negative price": (
        plant_with({"power_mw": 2, "discharge_efficiency": 0.8}, export_mw=2, import_mw=2),
        SUBSIDISED,
        120,
    ),
    "a premium with no battery": (hpp.Plant(1, 2), SUBSIDISED, 20),
    "firm power": (
        plant_with(
            {"power_mw": 10, "energy_mwh": 10, "soc_initial": 0.5}, export_mw=10, import_mw=0
        ),
        {
            "price": [10, 20, 100],
            "generation_mw": [10, 0, 0],
            "firm_mw": 5,
            "shortfall_penalty": 1e6,
        },
        650,
    ),
    "a shared inverter": (
        plant_with({"power_mw": 4, "energy_mwh": 4}, export_mw=20, import_mw=0, inverter_mw=10),
        {"price": [50, 40], "generation_mw": [14, 5], "solar_generation_mw": [14, 0]},
        860,
    ),
    "a solar plant needs no split": (
        plant_with({"power_mw": 0}, solar_mw=14, export_mw=20, inverter_mw=10),
        {"price": [50, 40], "generation_mw": [14, 5]},
        700,
    ),
}


@pytest.mark.parametrize("solver", ["chain", pytest.param("jaxopt", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("case", CASES)
def test_a_small_case(case, solver):
    plant, arguments, expected = CASES[case]
    schedule = hpp.solve_dispatch(plant, **{"generation_mw": 0} | arguments, solver=solver)
    assert schedule.objective == pytest.approx(expected, rel=1e-6)
    if case == "firm power":
        np.testing.assert_allclose(schedule.export_mw, 5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"import_price": [10, 19, 30]}, r"price\[1\] is 20 and import_price\[1\] is 19"),
        ({"export_limit_mw": [1, 1]}, "price has 3 steps but export_limit_mw has 2"),
        ({"import_limit_mw": -1}, "import_limit_mw is -1, but must be a finite power"),
        ({"shortfall_penalty": -5}, "shortfall_penalty is -5"),
        ({"generation_premium": None}, "generation_premium is None"),
        ({"battery_availability": 80}, "write 50% as 0.5"),
        ({"solar_generation_mw": 2}, "solar_generation_mw may not exceed generation_mw"),
        ({"plant": hpp.Plant(5, 5, solar_mw=5, inverter_mw=4)}, "as solar_generation_mw"),
    ],
)
def test_a_wrong_term_is_named(arguments, message):
    given = {"plant": small_plant(), "price": [10, 20, 30], "generation_mw": 1} | arguments
    with pytest.raises(hpp.InputError, match=message):
        hpp.solve_dispatch(**given)


def test_a_traced_import_price_below_the_price_is_a_status():
    def solve(import_price):
        return hpp.solve_dispatch(
            small_plant(), [10, 20], 0, import_price=import_price, exact=False
        )

    status = jax.jit(solve)(np.array([[10.0, 25], [10, 19]])).status
    assert status.tolist() == [hpp.Status.OPTIMAL, hpp.Status.INVALID_INPUT]


def test_a_connection_as_long_as_the_steps_is_a_batch_with_a_hint():
    plant = hpp.Plant(10, np.array([15, 0, 15]))
    with pytest.warns(UserWarning, match="a batch of as many runs.*give export_limit_mw"):
        assert hpp.solve_dispatch(plant, [50, 60, 40], 10).objective.tolist() == [1500, 0, 1500]
    hpp.solve_dispatch(plant, np.full((3, 3), 50), 10)  # one day for each plant: no hint
