"""Contracts, fees and a real plant's limits in backtests, sweeps, gradients and sizing."""

import dataclasses
import datetime as dt

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import SERIES
from hppjax.data.series import Quantity
from hppjax.engine.design import Design
from hppjax.strategies import (
    DayAhead,
    NoBattery,
    Prescient,
    Quantile,
    Sequential,
    Stochastic,
    Threshold,
)
from tests.histories import CONTRACTED, NORDIC, random_history, real_plant, zhu_plant
from tests.look_ahead import full_history
from tests.problems import small_plant
from tests.reference.real_plant import real_plant_optimum
from tests.slopes import differences, gradient

REAL_TIME = hpp.Market.preset("real-time")
thorough = pytest.mark.thorough


def one_day(hours_each, **series):
    """Whatever is shorter than a day is followed by zeros."""
    repeated = {name: np.repeat(values, hours_each) for name, values in series.items()}
    padded = {name: np.pad(v, (0, 24 - len(v))) for name, v in repeated.items()}
    return hpp.History(start=dt.datetime(2025, 1, 1, tzinfo=dt.UTC), step_minutes=60, **padded)


def with_terms(**terms):
    return dataclasses.replace(REAL_TIME, **terms)


def test_a_history_of_prices_alone_needs_no_column_of_zeros():
    plant, history = small_plant(energy_mwh=1, soc_initial=0), one_day(12, spot_price=[20, 100])
    result = hpp.backtest(plant, REAL_TIME, Prescient(), history)
    assert result.profit == pytest.approx(80)
    assert not any("wind" in notice for notice in result.notices)
    assert hpp.scenarios.sample(history, REAL_TIME).wind is None
    with pytest.raises(hpp.InputError, match="has wind_mw, but the history has no wind column"):
        hpp.backtest(zhu_plant(), REAL_TIME, Prescient(), history)
    for model in (hpp.scenarios.Copula, hpp.scenarios.Multipliers):
        with pytest.raises(hpp.InputError, match="the history has no wind"):
            model(history)
    with pytest.raises(hpp.InputError, match="There is a wind_forecast but no wind"):
        one_day(24, spot_price=[1], wind_forecast=[0.5])


@pytest.mark.parametrize("by_time", [False, pytest.param(True, marks=thorough)])
def test_an_import_fee_skips_the_small_cycle(by_time):
    fees = {"import_fee": [20] * 4} if by_time else {}
    history = one_day(6, spot_price=[50, 70, 10, 100], **fees)
    market = with_terms(import_fee=10 if by_time else 30)
    result = hpp.backtest(small_plant(energy_mwh=1, soc_initial=0), market, Prescient(), history)
    found = result.profit, result.grid_cost, result.details["imported_mwh"]
    np.testing.assert_allclose(np.ravel(found), [60, 30, 1])


@thorough
def test_the_battery_stores_what_the_inverter_would_clip():
    battery = small_plant(power_mw=4, energy_mwh=4, soc_initial=0).battery
    plant = hpp.Plant(5, 20, battery, solar_mw=14, inverter_mw=10)
    history = one_day(1, spot_price=[50, 40], solar=[1, 0], wind=[0, 1])
    assert hpp.backtest(plant, REAL_TIME, Prescient(), history).profit == pytest.approx(860)


def test_a_battery_that_is_not_built_draws_nothing():
    plant, history = small_plant(soc_initial=0, auxiliary_mw=0.2), one_day(24, spot_price=[100])
    assert hpp.backtest(plant, REAL_TIME, Prescient(), history).profit == pytest.approx(-480)
    assert hpp.backtest(plant, REAL_TIME, NoBattery(), history).profit == 0
    swept = hpp.sweep(plant, REAL_TIME, Prescient(), history, {"power_mw": [0, 1]})
    np.testing.assert_allclose(swept.result.profit[:, 0], [0, -480])


@pytest.mark.parametrize(
    "strategy",
    [
        DayAhead(foresight=True),
        *(pytest.param(s, marks=thorough) for s in (Sequential(foresight=True), Threshold())),
    ],
    ids=lambda strategy: strategy.kind,
)
def test_a_subsidised_plant_runs_at_negative_prices_for_as_long_as_that_pays(strategy):
    history = one_day(6, spot_price=[20, -10, -40, -70], wind=[1] * 4)
    contracts = [
        hpp.Contract("premium", price=np.array([0, 30, 50, 0, 0])),
        hpp.Contract("cfd", price=60, share=np.array([0, 0, 0, 1, 0])),
        hpp.Contract("cfd", price=60, share=np.array([0, 0, 0, 0, 1]), at_negative_prices=False),
    ]
    result = hpp.backtest(hpp.Plant(1, 1), with_terms(contracts=contracts), strategy, history)
    np.testing.assert_allclose(result.delivered_mwh[:, 0], [6, 12, 18, 24, 6])
    np.testing.assert_allclose(result.profit[:, 0] / 6, [20, 70, 120, 240, 60])


@pytest.mark.parametrize(
    "market", [NORDIC, pytest.param(REAL_TIME, marks=thorough)], ids=["auction", "none"]
)
def test_a_fee_does_not_stop_the_plant_while_there_is_no_price_forecast(market):
    history = random_history(days=4, spot_price=np.full(97, 50.0), spot_price_forecast=None)
    market = dataclasses.replace(market, export_fee=np.array([0, 0.01]))
    result = hpp.backtest(hpp.Plant(100, 100), market, DayAhead(tracks_bid=False), history)
    assert not result.curtailed_mwh.round(6).any()
    assert result.profit[1] == pytest.approx(float(result.profit[0, 0]), rel=1e-3)


@thorough
def test_on_a_sure_wind_the_expected_profit_has_the_premium_and_the_fee():
    market = dataclasses.replace(NORDIC, export_fee=2, contracts=[hpp.Contract("premium", 50)])
    result = hpp.backtest(zhu_plant(), market, Quantile(foresight=True), random_history())
    np.testing.assert_allclose(result.details["expected_profit"], result.profit, rtol=1e-9)


def test_the_larger_power_is_paid_for():
    result = hpp.backtest(small_plant(), REAL_TIME, Prescient(), one_day(24, spot_price=[1]))
    plants, costs = small_plant(charge_mw=np.array([0.5, 3])), hpp.finance.Costs(battery_per_mw=10)
    assert hpp.finance.appraise(plants, costs, result).capital_cost.ravel().tolist() == [10, 30]


def test_what_is_most_likely_not_meant_gets_a_notice_or_an_error():
    history = one_day(24, spot_price=[1])
    by_hour = with_terms(import_fee=np.zeros(24))
    notices = " ".join(hpp.backtest(hpp.Plant(0, 1), by_hour, NoBattery(), history).notices)
    assert "give the history an import_fee" in notices
    assert "cannot charge. Set import_mw" in notices
    with pytest.raises(hpp.InputError, match="training has no wind"):
        hpp.backtest(zhu_plant(), NORDIC, Quantile(training=history), random_history())


@pytest.mark.thorough
def test_prescient_earns_the_optimum_of_the_milp_with_two_baseload_contracts():
    history, plant = full_history(days=2), real_plant()
    baseload = [(20, 15), (25, 90), (5, 15)]
    contracts = [
        {"kind": "baseload", "price": 45, "power_mw": mw, "shortfall_penalty": penalty}
        for mw, penalty in baseload
    ]
    contracts += [{"kind": "pay-as-produced", "price": 55, "share": 0.4}]
    market = dataclasses.replace(NORDIC, import_fee=4, export_fee=1, contracts=contracts)
    result = hpp.backtest(plant, market, Prescient(), history)
    spot, solar_mw = history.spot_price, plant.solar_mw * history.solar
    best, _ = real_plant_optimum(
        plant,
        spot - 1 - history.export_fee,
        plant.wind_mw * history.wind + solar_mw,
        import_price=spot + 4 + history.import_fee,
        generation_premium=0.4 * (55 - spot),
        baseload=baseload,
        solar_generation_mw=solar_mw,
        export_limit_mw=history.export_limit_mw,
        import_limit_mw=history.import_limit_mw,
        battery_availability=history.battery_availability,
    )
    assert result.profit == pytest.approx(best + 50 * np.sum(45 - spot), rel=1e-9)


@thorough
def test_on_sure_forecasts_every_planner_earns_its_own_optimum():
    """With one wind scenario that is the forecast, `stochastic` is `separate`."""
    history, plant = full_history(days=1), real_plant()

    def run(strategy):
        return jax.device_get(hpp.backtest(plant, CONTRACTED, strategy, history))

    best = run(Prescient()).profit
    assert run(DayAhead(foresight=True)).profit == pytest.approx(best, rel=1e-9)
    # It may gain from imbalance, and loses only what its gap allows.
    replanned = run(Sequential(foresight=True, balancing=False))
    assert replanned.profit >= best - replanned.max_gap
    sure = {"low": 1, "high": 1, "discharge_factor": 0, "charge_factor": 1000}
    separate = run(hpp.strategies.Separate(foresight=True)).profit
    stochastic = run(Stochastic(foresight=True, scenario_count=1, **sure))
    idle = hpp.backtest(
        real_plant(power_mw=0, charge_mw=0),
        CONTRACTED,
        hpp.strategies.Separate(foresight=True),
        history,
    )
    assert stochastic.details["expected_battery_profit"] > 0
    assert separate > idle.profit
    assert stochastic.profit == pytest.approx(separate, rel=2e-3)


NUMBERS = (
    *("power_mw", "energy_mwh", "charge_mw", "auxiliary_mw", "inverter_mw", "solar_mw"),
    *("import_fee", "export_fee", "contract_price", "contract_share"),
    *("contract_2_price", "contract_2_power_mw", "contract_2_shortfall_penalty"),
)


@thorough
@pytest.mark.parametrize("strategy", [DayAhead(), Sequential(), Prescient()], ids=lambda s: s.kind)
def test_gradients_match_finite_differences(strategy):
    design, history = Design(real_plant(), CONTRACTED, strategy), full_history(days=3)
    prices = [name for name in SERIES if SERIES[name].quantity is Quantity.PRICE]
    cheaper = {name: getattr(history, name) - 50 for name in prices}  # so that it imports
    history = dataclasses.replace(history, **cheaper)
    expected = differences(design, NUMBERS, history, np.full(len(NUMBERS), 1e-6))
    assert np.all(np.abs(expected) > 0.1)
    np.testing.assert_allclose(gradient(design, NUMBERS, history), expected, rtol=1e-4)


@thorough
def test_a_sweep_names_a_contracts_numbers_and_a_fee_shrinks_the_best_battery():
    history = full_history(days=3)
    grid = {"market.contract_price": [40, 60], "contract_2_power_mw": [0, 10], "import_fee": [0, 3]}
    swept = hpp.sweep(real_plant(), CONTRACTED, DayAhead(), history, grid)
    assert list(swept.grid) == ["contract_price", "contract_2_power_mw", "import_fee"]
    cfd, baseload = CONTRACTED.contracts
    changed = [dataclasses.replace(cfd, price=40), dataclasses.replace(baseload, power_mw=10)]
    market = dataclasses.replace(CONTRACTED, contracts=changed, import_fee=3)
    expected = hpp.backtest(real_plant(), market, DayAhead(), history).profit
    assert swept.result.profit[0, 1, 1] == pytest.approx(expected)

    plant, costs = small_plant(auxiliary_mw=0.01), hpp.finance.Costs(battery_per_mwh=2e5)
    day = one_day(12, spot_price=[20, 100])
    sizes = [
        hpp.size(
            plant,
            with_terms(import_fee=fee),
            Prescient(end_soc=0.5),
            day,
            costs,
            {"energy_mwh": (0, 30)},
        )
        for fee in (1, 79)
    ]
    assert "has the given auxiliary_mw" in " ".join(sizes[0].notices)
    assert sizes[1].plant.battery.energy_mwh == 0 == sizes[1].outcome.result.profit


def test_scenario_models_keep_limits_and_fees():
    history = full_history("2024-11-01", days=3)
    same = (
        hpp.scenarios.Markov(history, 2),
        hpp.scenarios.Multipliers(history, 2),
        hpp.scenarios.Custom(history, 2, draw=lambda lot, usual: usual),
    )
    for model in same:
        drawn = hpp.scenarios.sample(model, NORDIC, 1)
        np.testing.assert_array_equal(drawn.export_limit_mw, history.export_limit_mw)
        np.testing.assert_array_equal(drawn.import_fee, history.import_fee)
    drawn = hpp.scenarios.sample(hpp.scenarios.Bootstrap(history, block_days=1), NORDIC, 3)
    source = [np.flatnonzero(history.spot_price == price)[0] for price in drawn.spot_price]
    np.testing.assert_array_equal(drawn.battery_availability, history.battery_availability[source])


@pytest.mark.parametrize(
    ("contracts", "message"),
    [
        ([{"kind": "cfd"}], "Contract 1: A 'cfd' contract needs its price"),
        ([{"kind": "baseload", "price": 5}], "needs its power_mw"),
        ([{"kind": "CFD", "price": 5}], "Unknown contract kind 'CFD'. Did you mean 'cfd'"),
        ([{"price": 5}], "'kind' is missing. Choose from: premium, cfd"),
        ([{"kind": "cfd", "prise": 5}], "Unknown key 'prise'. Did you mean 'price'"),
        ([{"kind": "cfd", "strike": 5}], "The strike price is 'price'"),
        ([{"kind": "cfd", "price": 5, "share": 80}], "share is 80.*write 50% as 0.5"),
        ([{"kind": "premium", "price": 5, "power_mw": 1}], "takes no power_mw"),
        ([{"kind": "baseload", "price": 5, "power_mw": 1, "share": 1}], "takes no share"),
        ([hpp.Contract("cfd", 5), "cfd"], "Contract 2: It must be an hppjax.Contract"),
        (hpp.Contract("cfd", 5), "contracts must be a list"),
    ],
)
def test_a_wrong_contract_is_named(contracts, message):
    with pytest.raises(hpp.InputError, match=message):
        hpp.Market.preset("gb", contracts=contracts)


def test_a_contract_that_a_tree_map_spoilt_is_refused():
    spoilt = jax.tree.map(lambda number: number * 1.9, CONTRACTED)
    with pytest.raises(hpp.InputError, match="share is"):
        hpp.backtest(real_plant(), spoilt, DayAhead(), full_history(days=1))


def test_a_limit_of_the_wrong_length_is_refused():
    with pytest.raises(hpp.InputError, match="spot_price has 24 values but export_limit_mw has 3"):
        dataclasses.replace(one_day(24, spot_price=[1]), export_limit_mw=[15, 0, 15])
