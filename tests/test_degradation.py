import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import columns_of
from hppjax.plant import degradation
from hppjax.strategies import DayAhead, NoBattery, Prescient, Separate
from tests.histories import NORDIC, local_times, random_history, zhu_plant
from tests.reference import ageing
from tests.test_backtest_invariants import STRATEGIES

HISTORY = random_history("2024-10-20", days=16)
MIDNIGHTS = np.flatnonzero([time.hour == 0 for time in local_times(HISTORY)])
# As published; then so fast that the film forms within days; then one that plans ignore.
MODELS = hpp.Degradation(
    depth_k1=np.array([1.4e5, 1.4e3, 1.4e5]),
    depth_k3=np.array([-1.23e5, -1.23e3, -1.23e5]),
    temperature_celsius=np.array([25, 30, 20]),
    marginal_cost_per_mwh=np.array([142e3, 1e3, 0]),
)


def model_of(lane, models=MODELS):
    return jax.tree.map(lambda leaf: float(np.broadcast_to(leaf, 3)[lane]), models)


def run(plant=None, models=MODELS, history=HISTORY, strategy=DayAhead()):  # noqa: B008
    plant = plant or zhu_plant()
    result = hpp.backtest(plant, NORDIC, strategy, history, trace=[0], degradation=models)
    return jax.device_get(result)


usual_run = functools.cache(run)


def levels_of(result, lane):
    return [0.5, *result.trace.stored_mwh[lane, 0] / 60]


def test_the_published_check_values():
    model = hpp.Degradation(temperature_celsius=20)
    assert degradation.depth_factor(model, 1.0) == pytest.approx(1 / 17_000, rel=1e-12)
    assert degradation.temperature_factor(model) == pytest.approx(0.703, abs=5e-4)
    assert degradation.soc_factor(model, 0.5) == 1
    assert 60 * model.capital_cost_per_mwh + 20 * model.capital_cost_per_mw == 11.72e6


@pytest.mark.parametrize("end_of_life_loss", [0.05, 0.2, 0.9])
def test_both_branches_of_the_loss(end_of_life_loss):
    model = hpp.Degradation(end_of_life_loss=end_of_life_loss)
    life = jax.jit(degradation.Life.of)(model)
    stress = np.array([0, 1e-4, 0.02, life.film_end, 0.03, 0.5, life.end])
    loss = degradation.capacity_loss(model, life, stress)
    np.testing.assert_allclose(loss, [ageing.loss(model, v) for v in stress], atol=1e-13)
    np.testing.assert_allclose([loss[3], loss[-1]], [0.08, end_of_life_loss], rtol=1e-12)


@pytest.mark.parametrize("lane", range(3))
def test_loss_cost_cycles_and_lifetime_follow_from_the_trace(lane):
    result, model = usual_run(), model_of(lane)
    loss = ageing.loss(model, ageing.total_stress(model, levels_of(result, lane), 1))
    assert (loss > model.film_end_loss) == (lane == 1)
    cycles, in_a_life = (ageing.equivalent_cycles(model, v) for v in (loss, 0.2))
    expected = {
        "capacity_loss": loss,
        "equivalent_full_cycles": cycles,
        "lifetime_years": in_a_life / cycles * result.hours / 8760,
    }
    for name, value in expected.items():
        assert result.details[name][lane, 0] == pytest.approx(value, rel=1e-9), name
    cost = ageing.cost(model, zhu_plant().battery, loss)
    assert result.details["ageing_cost"][lane, 0] == pytest.approx(cost, rel=1e-9)
    assert result.degradation_cost[lane, 0] == pytest.approx(cost, rel=1e-9)
    revenue = result.spot_revenue + result.imbalance_revenue
    assert result.profit[lane, 0] == pytest.approx(revenue[lane, 0] - cost, rel=1e-9)


def test_the_ceiling_fades_and_no_energy_is_made():
    result, model = usual_run(), model_of(1)
    levels, trace = levels_of(result, 1), result.trace
    for day in (4, 9, 14):
        highest = max(levels[MIDNIGHTS[day] + 1 : MIDNIGHTS[day + 1] + 1])
        # Open cycles count only once they close, which takes up to a few days.
        least, most = (
            ageing.loss(model, ageing.total_stress(model, levels[: MIDNIGHTS[until] + 1], 1))
            for until in (day - 3, day - 1)
        )
        assert 1 - most <= highest <= 1 - least
    stored_mwh = 30 + 0.97 * result.charged_mwh - result.discharged_mwh / 0.98
    faded_mwh = result.details["faded_mwh"]
    np.testing.assert_allclose(result.final_stored_mwh, stored_mwh - faded_mwh, atol=1e-9)
    assert faded_mwh[1, 0] > 0.1
    assert trace.stored_mwh.min() >= 12 - 1e-9


def test_the_wear_price_is_renewed_weekly_from_the_cycling_so_far():
    result, model, steps = usual_run(), model_of(0), MIDNIGHTS[14]
    stress = ageing.cycling_stress(model, levels_of(result, 0)[: steps + 1])
    throughput_mwh = (result.trace.charge_mw + result.trace.discharge_mw)[0, 0, :steps].sum()
    expected = 142e3 * 60 * stress / throughput_mwh
    assert result.details["wear_price"][0, 0] == pytest.approx(expected, rel=1e-9)
    assert result.details["wear_price"][2, 0] == 0


def test_the_first_bid_prices_wear_at_the_slope_of_one_full_cycle():
    models = dataclasses.replace(MODELS, marginal_cost_per_mwh=np.array([1e6, 0, 0]))
    battery = dataclasses.replace(zhu_plant().battery, wear_cost=1e6 / 17_000 / (1 / 0.97 + 0.98))
    day = HISTORY.spot_price_forecast[:24], 120 * HISTORY.wind_forecast[:24]
    expected = hpp.solve_dispatch(zhu_plant(battery=battery), *day).export_mw
    bids_mw = run(models=models).trace.bid_mw[:, 0, :24]
    np.testing.assert_allclose(bids_mw[0], expected, atol=1e-9)
    assert np.abs(bids_mw[0] - bids_mw[2]).max() > 1


def test_a_battery_that_never_moves_keeps_its_price_and_ages_by_time_alone():
    result = run(zhu_plant(wind_mw=0, export_mw=0))
    first_price = 142e3 / 17_000 / (1 / 0.97 + 0.98)
    assert result.details["wear_price"][0, 0] == pytest.approx(first_price, rel=1e-12)
    expected = ageing.loss(model_of(0), 4.14e-10 * 3600 * result.hours)
    assert result.details["capacity_loss"][0, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("sizes", [(0, 60), (20, 0)])
def test_a_battery_of_no_size_costs_nothing(sizes):
    result = run(zhu_plant(*sizes))
    assert not result.degradation_cost.any()
    assert all(np.isfinite(values).all() for values in result.details.values())


@pytest.mark.parametrize("day", [6, 7, 8])
def test_ageing_after_gate_closure_never_changes_the_bid(day):
    is_later = np.arange(len(HISTORY)) >= MIDNIGHTS[day] + 13
    other = columns_of(random_history("2024-10-20", days=16, seed=1))
    changed = dataclasses.replace(HISTORY, wind=np.where(is_later, other["wind"], HISTORY.wind))
    before, after = (r.trace.bid_mw[:, 0] for r in (usual_run(), run(history=changed)))
    np.testing.assert_array_equal(before[:, : MIDNIGHTS[day + 2]], after[:, : MIDNIGHTS[day + 2]])
    assert np.abs(before - after).max() > 0.01


def test_the_total_slope_is_dearer_and_a_full_residue_is_reported():
    models = dataclasses.replace(MODELS, slope="total", residue_capacity=4, update_days=16)
    result = run(models=models)
    throughput_mwh = result.charged_mwh + result.discharged_mwh
    expected = 142e3 * 60 * result.details["capacity_loss"] / throughput_mwh
    assert result.details["wear_price"][0, 0] == pytest.approx(expected[0, 0], rel=1e-9)
    assert expected[0, 0] > 5 * usual_run().details["wear_price"][0, 0]
    assert (result.status == hpp.Status.RESIDUE_FULL).all()
    assert np.isfinite(result.profit).all()
    assert not usual_run().status.any()


@pytest.mark.parametrize("strategy", [Prescient(), Separate(horizon_days=3)], ids=lambda s: s.kind)
def test_plans_of_several_days_age_day_by_day(strategy):
    result, model = run(strategy=strategy), model_of(1)
    loss = ageing.loss(model, ageing.total_stress(model, levels_of(result, 1), 1))
    assert result.details["capacity_loss"][1, 0] == pytest.approx(loss, rel=1e-9)
    assert result.trace.stored_mwh[1, 0, MIDNIGHTS[-2] :].max() < 60 * 0.92
    np.testing.assert_array_equal(result.final_stored_mwh, result.trace.stored_mwh[..., -1])
    if strategy.kind == "prescient":
        assert not result.shortage_mwh.any()
        assert "no strict bound" in result.notices[-1]


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda s: s.kind)
def test_every_strategy_with_a_battery_ages_it(strategy):
    def details():
        return hpp.backtest(zhu_plant(), NORDIC, strategy, HISTORY, degradation=MODELS).details

    has_battery = strategy.kind not in (NoBattery.kind, "quantile")
    assert ("capacity_loss" in jax.eval_shape(details)) == has_battery


def test_a_traced_model_that_is_unsound_sets_the_status():
    def status(depth_k3):
        model = hpp.Degradation(depth_k3=depth_k3)
        strategy = hpp.strategies.BalanceOnly()
        return hpp.backtest(zhu_plant(), NORDIC, strategy, HISTORY, degradation=model).status

    found = jax.jit(status)(jnp.array([-1e5, -2e5]))
    assert found.ravel().tolist() == [0, hpp.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end_of_life_loss": 20}, "write 20% as 0.2"),
        ({"temperature_celsius": 298}, "Celsius"),
        ({"depth_k3": -2e5}, r"depth_k1 \+ depth_k3"),
        ({"slope": "cycle"}, "Did you mean 'cycling'"),
        ({"update_days": 0}, "update_days"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(hpp.InputError, match=message):
        hpp.Degradation(**arguments)


def test_degradation_must_be_a_model():
    with pytest.raises(hpp.InputError, match="hppjax.Degradation"):
        run(models=True)
