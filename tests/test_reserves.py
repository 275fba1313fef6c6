"""Ding and others: the expected profit, the descent, and the four strategies in the engine."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.scenarios import Copula, Logistic, QuantileTable, Uniform, WindUncertainty
from hppjax.strategies import Filter, Integrated, Quantile, Reserve, plan_reserves
from hppjax.strategies.expected_profit import Generation, Offer, Prospect
from tests.histories import NORDIC, random_history
from tests.reference import ding

BATTERY = hpp.Battery(10, 10, soc_min=0.1, charge_efficiency=0.9, discharge_efficiency=0.9)
PLANT = hpp.Plant(100, 100, BATTERY)
# Case 1, in DKK/MWh: spot, up and down.
PRICES = np.array([[400, 800, 600], [500, 1000, 700], [200, 700, 500]], float)
MOST_WIND = np.array([0.9, 0.6, 0.75])
OFFER = [[63.70, 47.00, 48.61], [5.556, 0, 4.444], [0, 8.1, 0]]


def case_1(**options):
    return jax.device_get(plan_reserves(PLANT, Uniform(0, MOST_WIND), *PRICES, **options))


@pytest.mark.parametrize("exact", [True, False])
def test_case_1(exact):
    plan = case_1(iterations=50, exact=exact)
    assert plan.profit_by_iteration[0] == pytest.approx(57_625)
    assert plan.profit_by_iteration[10] == pytest.approx(60_407, abs=1)
    found = [plan.bid_mw, plan.charge_reserve_mw, plan.discharge_reserve_mw]
    np.testing.assert_allclose(found, OFFER, atol=0.005)


def test_the_conventional_descent_is_slower():
    profits = case_1(iterations=50, method="conventional").profit_by_iteration
    assert np.all(np.diff(profits) >= 0)
    assert 60_300 < profits[50] < case_1(iterations=50).profit_by_iteration[3]


def case_1_day():
    """Case 1 as the first three hours of a day, with nothing in the others."""
    spot, up, down, forecast = np.pad([*PRICES, MOST_WIND], [(0, 0), (0, 21)])
    columns = {"up_price": up, "down_price": down, "wind": forecast, "wind_forecast": forecast}
    return hpp.History(start="2014-01-01T00:00+01:00", step_minutes=60, spot_price=spot, **columns)


UP_TO_FORECAST = WindUncertainty(Uniform([0, 0], [0, 1]))
OPTIONS = {"distribution": UP_TO_FORECAST, "price_foresight": True}


def test_the_closed_form_is_the_mean_where_level_limits_are_ignored():
    rng, plan = np.random.default_rng(0), case_1(iterations=50)
    offers = np.stack([plan.bid_mw, plan.charge_reserve_mw, plan.discharge_reserve_mw], 1).tolist()
    winds = (100 * MOST_WIND * rng.random((40_000, 3))).tolist()
    for battery, mean in (
        (dataclasses.replace(BATTERY, energy_mwh=1e6), 60_407),
        (BATTERY, 58_170),
    ):
        profits = [ding.operate(battery, PRICES.T.tolist(), offers, wind)[0] for wind in winds]
        assert np.mean(profits) == pytest.approx(mean, abs=3 * np.std(profits) / 200)


def test_case_1_in_the_engine():
    scenarios = Copula(case_1_day(), 400_000, rho=0, distribution=UP_TO_FORECAST)
    result = hpp.backtest(PLANT, NORDIC, Integrated(**OPTIONS), scenarios)
    assert result.foresight
    assert not result.in_sample
    np.testing.assert_allclose(result.details["expected_profit"], 60_406.9, atol=0.1)
    profit = np.asarray(result.profit)
    assert profit.mean() == pytest.approx(58_170, abs=3 * profit.std() / 400_000**0.5)


@pytest.mark.parametrize("cls", [Quantile, Filter, Reserve, Integrated])
def test_a_day_equals_a_plain_loop(cls):
    history = random_history("2024-06-01", days=1)
    uncertainty = WindUncertainty(Uniform([0, 0.6], [0.4, 1]))
    strategy = cls(distribution=uncertainty, price_foresight=True)
    scenarios = Copula(history, 20, rho=0.5, distribution=uncertainty)
    result = jax.device_get(hpp.backtest(PLANT, NORDIC, strategy, scenarios, trace=range(20)))
    trace, prices = (
        result.trace,
        np.stack([history.spot_price, history.up_price, history.down_price]),
    )
    spread = prices[1] - prices[2]
    level = np.divide(prices[0] - prices[2], spread, out=np.full(24, 0.5), where=spread > 0)
    bid_mw = 100 * (0.6 * history.wind_forecast + 0.4 * level)
    reserves_mw = np.full((2, 24), 10 * (cls is Filter))
    if cls is Integrated:
        plan = plan_reserves(PLANT, uncertainty.given(history.wind_forecast), *prices)
        bid_mw, *reserves_mw = plan.bid_mw, plan.charge_reserve_mw, plan.discharge_reserve_mw
    if cls is Reserve:  # the most that any scenario used lies within them
        reserves_mw = trace.charge_mw.max(0), trace.discharge_mw.max(0)
        assert np.all(reserves_mw[0] * reserves_mw[1] == 0)
        assert np.all(np.sum(reserves_mw, axis=1) > 1)
    np.testing.assert_allclose(trace.bid_mw, np.tile(bid_mw, (20, 1)), atol=1e-7)
    offers = np.transpose([bid_mw, *reserves_mw])
    plain = [ding.operate(BATTERY, prices.T, offers, wind_mw) for wind_mw in trace.generation_mw]
    np.testing.assert_allclose(np.transpose([result.profit, result.final_stored_mwh]), plain, 1e-7)
    np.testing.assert_allclose(result.unit_profit, result.profit / trace.generation_mw.sum(1))


def random_prospect(rng, wind, is_joint):
    price = rng.normal(40, 30, (1, 6))
    generation = Generation(wind, np.array([[100.0]]), rng.uniform(0, 10, (1, 6)))
    spreads = price + rng.uniform(0, 20, (1, 6)), price - rng.uniform(0, 20, (1, 6))
    return Prospect(generation, price, *spreads, np.full((1, 6), 0.5), 80.0, 3.0, float(is_joint))


@pytest.mark.parametrize("is_joint", [True, False])
@pytest.mark.parametrize("wind", [Logistic(0.7, 0.15), QuantileTable([[[0, 0.5, 0.7, 1]]])])
def test_profit_and_slopes_with_wear_and_a_tight_connection(wind, is_joint):
    rng = np.random.default_rng(3)
    prospect = random_prospect(rng, wind, is_joint)
    charges = np.arange(6)[None] % 2
    offer = Offer(rng.uniform(30, 70, (1, 6)), 9.0 * charges, 7.0 * (1 - charges))
    mw = 100 * np.array(wind.quantile((np.arange(20_000)[:, None, None] + 0.5) / 20_000))
    mw = mw + prospect.generation.certain_mw
    mw = mw if is_joint else np.minimum(mw, 80)
    battery_mw = np.clip(offer.bid_mw - mw, -offer.charge_mw, offer.discharge_mw)
    off_mw = np.minimum(mw + battery_mw, 80) - offer.bid_mw
    paid = np.where(off_mw > 0, prospect.down_price, prospect.up_price) * off_mw
    by_sums = 0.5 * (prospect.price * offer.bid_mw + paid - 3 * np.abs(battery_mw)).mean(0).sum()
    assert prospect.profit(offer)[0] == pytest.approx(by_sums, rel=1e-7)
    gradient = jax.grad(lambda offer: prospect.profit(offer)[0])(offer)
    np.testing.assert_allclose(0.5 * np.array(prospect.slopes(offer)), gradient, atol=1e-7)


def test_plans_for_many_days_keep_every_limit_and_more_starts_lose_nothing():
    rng, days = np.random.default_rng(4), 30
    price = rng.normal(30, 30, (days, 24))
    up, down = price + rng.choice([0, 15], (days, 24)), price - rng.choice([0, 10], (days, 24))
    low, high = np.sort(rng.random((2, days, 24)), axis=0)
    plant = dataclasses.replace(PLANT, export_mw=80)
    plans = [
        jax.device_get(
            plan_reserves(
                plant, Uniform(low, high), price, up, down, battery_connection_mw=6, starts=n
            )
        )
        for n in (1, 3)
    ]
    assert np.all(plans[1].expected_profit >= plans[0].expected_profit - 1e-6)
    assert np.any(plans[1].expected_profit > plans[0].expected_profit + 1)
    for plan in plans:
        charge, discharge = plan.charge_reserve_mw, plan.discharge_reserve_mw
        level = 5 + np.cumsum(0.9 * charge - discharge / 0.9, axis=1)
        for least, value, most in [
            (1, level, 10),
            (5, level[:, -1], 5),
            (0, charge * discharge, 0),
            (0, charge + discharge, 6),
            (
                np.minimum(100 * low, 80) + discharge,
                plan.bid_mw,
                np.minimum(100 * high, 80) - charge,
            ),
        ]:
            assert np.all((least - 1e-7 <= value) & (value <= most + 1e-7))
    assert np.all(np.diff(plans[0].profit_by_iteration) >= 0)


def test_only_a_shared_connection_lets_the_battery_take_what_would_be_spilled():
    history = dataclasses.replace(case_1_day(), wind=np.ones(24), wind_forecast=np.ones(24))
    plant, certain = hpp.Plant(100, 80, BATTERY), WindUncertainty(Uniform([0, 1], [0, 1]))
    for connection_mw, charged_mwh in ((None, 5 / 0.9), (10, 0)):
        strategy = Filter(distribution=certain, battery_connection_mw=connection_mw)
        result = hpp.backtest(plant, NORDIC, strategy, history)
        assert result.charged_mwh[0] == pytest.approx(charged_mwh)


def test_the_expected_spreads_are_the_fading_means_up_to_gate_closure():
    history = random_history("2024-06-01", days=3)
    strategy = Quantile(distribution=WindUncertainty(Uniform([0, 0], [1, 1])), spread_days=2)
    bid_mw = hpp.backtest(PLANT, NORDIC, strategy, history, trace=[0]).trace.bid_mw[0]
    weights = np.r_[np.full(24, np.exp(-0.5)), np.ones(12), np.zeros(36)]
    up = weights @ (history.up_price - history.spot_price)
    down = weights @ (history.spot_price - history.down_price)
    np.testing.assert_allclose(bid_mw[:24], 50)  # with no past, the median
    np.testing.assert_allclose(bid_mw[48:], 100 * down / (up + down))


def test_a_fit_on_the_backtests_own_days_is_labelled():
    history = random_history("2024-06-01", days=3)
    own = hpp.backtest(PLANT, NORDIC, Quantile(training_start="2024-06-02"), history)
    assert own.in_sample
    assert "overlaps the backtest by 2 days" in own.notices[-1]
    earlier = hpp.backtest(
        PLANT, NORDIC, Quantile(training=random_history("2024-05-01", 2)), history
    )
    assert not earlier.in_sample
    assert earlier.notices[-1] == "Fitted the wind's distribution on 2024-05-01 to 2024-05-02."
    later = dataclasses.replace(random_history("2024-07-01", 2), wind_forecast=None)
    ahead = hpp.backtest(PLANT, NORDIC, Quantile(training=later), history)
    assert (ahead.foresight, earlier.foresight) == (True, False)
    assert "after the backtest. Those days have no wind_forecast" in ahead.notices[-1]


@pytest.mark.parametrize(
    ("plant", "prices", "message"),
    [
        (PLANT, PRICES[[0, 2, 1]], "up_price is mostly below down_price"),
        (PLANT, PRICES[:, :2], r"do not broadcast: wind.high \(3,\), price \(2,\)"),
        (dataclasses.replace(PLANT, solar_mw=5), PRICES, "solar_mw is set"),
        (dataclasses.replace(PLANT, ramp_mw_per_hour=5), PRICES, "ramp_mw_per_hour is set"),
    ],
)
def test_what_a_plan_cannot_take_is_refused(plant, prices, message):
    with pytest.raises(hpp.InputError, match=message):
        plan_reserves(plant, Uniform(0, MOST_WIND), *prices)


def likely_days(battery=BATTERY, **options):
    """Six hours each: their prices, the ends of their wind in MW, their offers and their plan."""
    rng = np.random.default_rng(5)
    spot = rng.normal(40, 25, (4, 6))
    prices = np.stack([spot, spot + rng.uniform(1, 20, (4, 6)), spot - rng.uniform(1, 20, (4, 6))])
    ends = np.sort(rng.random((2, 4, 6)), axis=0)
    plant = dataclasses.replace(PLANT, battery=battery)
    plan = plan_reserves(plant, Uniform(*ends), *prices, likely_energy=True, **options)
    offers = np.stack([plan.bid_mw, plan.charge_reserve_mw, plan.discharge_reserve_mw], -1)
    return zip(
        prices.transpose(1, 2, 0),
        100 * ends.transpose(1, 2, 0),
        offers,
        np.asarray(plan.expected_profit),
        strict=True,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("exact", [True, False])
def test_likely_energy_keeps_the_mean_level_within_limits_and_is_near_the_best(exact):
    for prices, ends_mw, offers, _ in likely_days(exact=exact):
        winds_mw = [low + (high - low) * (np.arange(1000) + 0.5) / 1000 for low, high in ends_mw]
        hours = zip(prices, offers, winds_mw, strict=True)
        profits, moves_mwh = np.transpose([ding.likely_step(BATTERY, *hour) for hour in hours])
        level_mwh = 5 + np.cumsum(moves_mwh)
        assert np.all((level_mwh > 1 - 1e-3) & (level_mwh < 10 + 1e-3))
        assert level_mwh[-1] == pytest.approx(5, abs=1e-3)
        assert np.all(offers[:, 1] * offers[:, 2] == 0)
        listed = [
            [
                (bid, *reserves)
                for bid in np.linspace(low, high, 80)
                for reserves in ((0, 0), (min(10, high - bid), 0), (0, min(8.1, bid - low)))
            ]
            for low, high in ends_mw
        ]
        best = ding.best_likely_profit(BATTERY, prices, listed, winds_mw)
        alone = ding.best_likely_profit(BATTERY, prices, [hour[::3] for hour in listed], winds_mw)
        assert profits.sum() - alone == pytest.approx(best - alone, rel=0.03 if exact else 0.15)


@pytest.mark.parametrize("energy_mwh", [0, 10, 1e4])
@pytest.mark.thorough
def test_likely_energy_expects_what_a_plain_loop_earns(energy_mwh):
    rng, battery = np.random.default_rng(6), dataclasses.replace(BATTERY, energy_mwh=energy_mwh)
    for prices, ends_mw, offers, expected in likely_days(battery):
        # Each hour's outcomes are evenly spread, and meet those of the others at random.
        levels = rng.permuted(np.tile((np.arange(4000) + 0.5) / 4000, (6, 1)), axis=1).T
        winds_mw = (ends_mw[:, 0] + levels * (ends_mw[:, 1] - ends_mw[:, 0])).tolist()
        day = battery, prices.tolist(), offers.tolist()
        earned = np.mean([ding.operate(*day, wind_mw)[0] for wind_mw in winds_mw])
        assert expected == pytest.approx(earned, abs=8 if energy_mwh == 10 else 0.01)


@pytest.mark.thorough
def test_case_1_with_likely_energy_earns_what_it_expects():
    scenarios = Copula(case_1_day(), 400_000, rho=0, distribution=UP_TO_FORECAST)
    results = [
        hpp.backtest(PLANT, NORDIC, strategy, scenarios)
        for strategy in (Quantile(**OPTIONS), Integrated(**OPTIONS, likely_energy=True))
    ]
    earned = np.asarray(results[1].profit - results[0].profit)
    expected = results[1].details["expected_profit"][0] - 57_625
    assert earned.mean() == pytest.approx(expected, abs=3 * earned.std() / 400_000**0.5)


@pytest.mark.parametrize("cls", [pytest.param(Reserve, marks=pytest.mark.thorough), Integrated])
@pytest.mark.thorough
def test_likely_energy_earns_what_it_expects_from_day_to_day(cls):
    """Each plan starts from an estimate, which must count the likely energy too."""
    battery = dataclasses.replace(BATTERY, energy_mwh=30, wear_cost=1, leakage_per_hour=0.002)
    plant, uncertainty = hpp.Plant(100, 80, battery), WindUncertainty(Uniform([0, 0.6], [0.4, 1]))
    scenarios = Copula(random_history("2024-06-01", days=4), 200, rho=0, distribution=uncertainty)
    strategy = cls(distribution=uncertainty, price_foresight=True, likely_energy=True)
    plants = dataclasses.replace(plant, battery=dataclasses.replace(battery, energy_mwh=[0, 30]))
    result = hpp.backtest(plants, NORDIC, strategy, scenarios)
    expected, earned = (
        np.diff(v, axis=0).mean() for v in (result.details["expected_profit"], result.profit)
    )
    assert earned > 0
    assert expected == pytest.approx(earned, rel=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likely_energy": "yes"}, "likely_energy must be [Tt]rue or [Ff]alse"),
        ({"likely_energy": True, "starts": 2}, "starts is set, but likely_energy"),
        ({"likely_energy": True, "iterations": 5}, "iterations is set, but likely_energy"),
    ],
)
def test_likely_energy_refuses_the_options_of_the_descent(options, message):
    for make in (Reserve, Integrated, case_1):
        with pytest.raises(hpp.InputError, match=message):
            make(**options)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"iterations": 3, "starts": 1}, {"likely_energy": True}])
def test_the_gradient_passes_through_the_plan(options):
    history, uncertainty = (
        random_history("2024-06-01", 2),
        WindUncertainty(Uniform([0, 0.6], [0.4, 1])),
    )
    strategy = Integrated(distribution=uncertainty, **options)

    def profit(sizes):
        plant = hpp.Plant(sizes[0], 90, hpp.Battery(sizes[1], sizes[2]))
        return hpp.backtest(plant, NORDIC, strategy, history, exact=False).profit[0]

    sizes = np.array([101.0, 7.3, 19.0])
    differences = [(profit(sizes + h) - profit(sizes - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(profit)(sizes), differences, rtol=1e-4)
