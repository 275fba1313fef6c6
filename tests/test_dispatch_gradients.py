import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp

RNG = np.random.default_rng(3)
PRICE = RNG.uniform(5, 100, (40, 24))
GENERATION_MW = np.round(RNG.uniform(0, 120, (40, 24)), -1)


def objective(numbers, price=PRICE, generation_mw=GENERATION_MW, end_soc=None):
    power_mw, energy_mwh, export_mw, efficiency, leakage, wear_cost = numbers
    battery = hpp.Battery(
        power_mw,
        energy_mwh,
        soc_min=0.2,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        leakage_per_hour=leakage,
        wear_cost=wear_cost,
    )
    plant = hpp.Plant(120, export_mw, battery)
    return hpp.solve_dispatch(plant, price, generation_mw, end_soc=end_soc).objective


@pytest.mark.parametrize("end_soc", [None, 0.5])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradients_lie_between_the_one_sided_differences(mode, end_soc):
    jacobian = jax.jit(mode(lambda numbers: objective(numbers, end_soc=end_soc)))
    for numbers, varied in [
        ([21.3, 63.7, 97.1, 0.93, 0.003, 1.1], 6),
        ([20, 60, 100, 0.95, 0, 0], 4),
        ([20, 50, 100, 1, 0, 0], 3),  # a lossless battery of two whole hours has true kinks
    ]:
        numbers = np.array(numbers, float)
        found, middle = np.asarray(jacobian(numbers)), objective(numbers, end_soc=end_soc)
        for index in range(varied):
            step = 1e-7 * np.eye(6)[index]
            sides = [
                (objective(numbers + s * step, end_soc=end_soc) - middle) / (s * 1e-7)
                for s in (1, -1)
            ]
            slack = 1e-4 * np.abs(sides[0]) + 2e-3
            assert np.all(np.minimum(*sides) - slack <= found[:, index]), (numbers, index)
            assert np.all(found[:, index] <= np.maximum(*sides) + slack), (numbers, index)


def test_the_gradient_in_price_is_the_export():
    plant = hpp.Plant(120, 100, hpp.Battery(20, 60))

    def solve(price):
        return hpp.solve_dispatch(plant, price, GENERATION_MW, step_hours=0.5)

    gradient = jax.grad(lambda price: solve(price).objective.sum())(PRICE)
    np.testing.assert_allclose(gradient, 0.5 * solve(PRICE).export_mw, atol=1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_zero_sizes_wind_and_prices_have_finite_gradients(x64):
    with jax.enable_x64(x64):
        gradient = jax.jit(jax.grad(objective, argnums=(0, 1, 2)))
        for power_mw, energy_mwh, wind, price in 1 - np.eye(4):
            numbers = jnp.array([20 * power_mw, 60 * energy_mwh, 100, 0.95, 0, 0])
            for found in gradient(numbers, price * PRICE[0], wind * GENERATION_MW[0]):
                assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("solver", "battery", "limits"),
    [
        ("chain", {}, {}),
        ("jaxopt", {}, {}),
        ("auto", {"max_cycles_per_day": 2, "quadratic_wear_cost": 0.02}, {"ramp_mw_per_hour": 40}),
    ],
    ids=["chain", "jaxopt", "coupled"],
)
@pytest.mark.thorough
def test_every_solver_differentiates_through_branch_and_bound(solver, battery, limits):
    price, tilt = 1.4 * PRICE[:12] - 45, np.cos(PRICE[:12])

    def money(numbers):
        power_mw, energy_mwh, price_shift, efficiency = numbers
        losses = {"charge_efficiency": 0.9, "discharge_efficiency": efficiency}
        store = hpp.Battery(power_mw, energy_mwh, **losses, **battery)
        plant = hpp.Plant(120, 100, store, import_mw=100, **limits)
        prices = price + price_shift * tilt
        schedule = hpp.solve_dispatch(plant, prices, GENERATION_MW[:12], solver=solver)
        return schedule.objective, (prices * schedule.export_mw).sum(axis=-1)

    @jax.jit
    def both_modes(numbers):
        values, forward = jax.linearize(money, numbers)
        reverse = jax.linear_transpose(lambda change: forward(change)[0].sum(), numbers)(1.0)[0]
        return values[0], jax.vmap(forward)(jnp.eye(4)), reverse

    for numbers in np.array([[21.3, 63.7, 0, 0.93], [20, 60, 0, 0.95], [20, 40, 0, 1]]):
        middle, (found, of_sales), reverse = both_modes(numbers)
        np.testing.assert_allclose(reverse, found.sum(axis=1), rtol=1e-8)
        for index, step in enumerate(2e-3 * np.eye(4)[:3]):
            sides = [(both_modes(numbers + s * step)[0] - middle) / (s * 2e-3) for s in (1, -1)]
            slack = 1e-4 * np.abs(sides[0]) + 2e-3
            assert np.all(np.minimum(*sides) - slack <= found[index]), (numbers, index)
            assert np.all(found[index] <= np.maximum(*sides) + slack), (numbers, index)
            if not battery:  # with no wear, the schedule's own derivative must give the same
                np.testing.assert_allclose(of_sales[index], found[index], rtol=2e-4, atol=1e-2)
