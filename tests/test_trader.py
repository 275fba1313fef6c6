"""What the trader earns: against a plain loop, HiGHS, small cases and the real histories."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.strategies import DayAhead, Trader
from tests.histories import NORDIC, local_times, random_history, real_history, zhu_plant
from tests.look_ahead import full_history
from tests.reference.highs import highs_optimum
from tests.reference.plain_trader import plain_trader

SINGLE = hpp.Market.preset("nordic-single-price")
ALONE = hpp.Plant(0, 1, hpp.Battery(1, 2, wear_cost=4), import_mw=1)
WIND = hpp.Plant(120, 100, hpp.Battery(20, 60))


def positive_history():
    history, rng = random_history("2024-05-06", days=6), np.random.default_rng(2)
    spot, noise = history.spot_price + 120, rng.normal(0, 9, (4, len(history)))
    return dataclasses.replace(
        history,
        spot_price=spot,
        spot_price_forecast=spot + 2 * noise[0],
        imbalance_price=history.imbalance_price + 120,
        regulation_price_forecast=spot + noise[1],
        ida1_price=spot + noise[2],
        id1_price=spot + noise[2] + noise[3],
    )


@pytest.mark.parametrize(
    ("plant", "market"),
    [
        (hpp.Plant(120, 100, hpp.Battery(21, 53, wear_cost=1.5)), {"imbalance_fee": 3}),
        (ALONE, {"intraday": ["ida1", "id1"], "deliberate_imbalance": False}),
    ],
    ids=["imbalance", "intraday"],
)
def test_a_plain_loop_earns_the_same(plant, market):
    market, history = dataclasses.replace(SINGLE, **market), positive_history()
    result = hpp.backtest(plant, market, Trader(), history)
    expected = plain_trader(plant, market, history)
    assert {name: float(getattr(result, name)[0]) for name in expected} == pytest.approx(
        expected, rel=1e-6, abs=1e-6
    )
    assert len(expected) >= 4


@pytest.mark.parametrize("data", ["random", pytest.param("de_2021", marks=pytest.mark.thorough)])
def test_with_foresight_and_end_soc_each_day_equals_highs(data):
    history = random_history(days=4) if data == "random" else real_history(data)
    market, strategy = hpp.Market.preset("de"), Trader(foresight=True, end_soc=0.5)
    result = hpp.backtest(ALONE, market, strategy, history, trace=[0])
    per_hour = 60 // history.step_minutes
    price = history.spot_price.reshape(-1, per_hour).mean(axis=1)
    dates = np.array([time.date() for time in local_times(history)])[::per_hour]
    best = [
        highs_optimum(ALONE, price[dates == day], 0 * price[dates == day], end_soc=0.5)[0]
        for day in np.unique(dates)
    ]
    np.testing.assert_allclose(result.trace.daily_profit[0], best, rtol=1e-6, atol=1e-6)
    assert result.foresight


def traced(prices, plant=WIND, market=NORDIC, strategy=Trader(), **series):  # noqa: B008
    """Three days that are each like this one, with half the wind and no forecast errors."""
    day = {"spot_price": prices, "spot_price_forecast": prices, "wind": 0.5, "wind_forecast": 0.5}
    day |= dict.fromkeys(("up_price", "down_price", "imbalance_price"), prices) | series
    columns = {name: np.resize(np.array(values, float), 72) for name, values in day.items()}
    history = hpp.History(start="2021-01-03T23:00Z", step_minutes=60, **columns)
    result = hpp.backtest(plant, market, strategy, history, trace=[0])
    return jax.tree.map(lambda leaf: np.reshape(leaf, (3, -1)), result.trace)


CHEAP_EVENING = np.repeat([100, 60, 20], 8)


def test_generation_is_not_sold_below_zero_whatever_was_forecast():
    trace = traced(np.repeat([30, -5, 30], 8), hpp.Plant(120, 100), spot_price_forecast=30)
    np.testing.assert_allclose(trace.bid_mw, np.tile(np.repeat([60, 0, 60], 8), (3, 1)))
    np.testing.assert_allclose(trace.export_mw, trace.bid_mw)


def test_the_battery_sells_into_a_spike_that_was_not_forecast():
    prices = np.where(np.arange(24) == 22, 900, CHEAP_EVENING)
    early = np.where(np.arange(24) == 0, 900, 50)
    assert traced(prices, spot_price_forecast=CHEAP_EVENING).bid_mw[0, 22] > 60 + 1
    assert traced(early, spot_price_forecast=50).bid_mw[0, 0] == pytest.approx(80)


def test_with_no_forecast_the_battery_sells_no_more_than_it_holds():
    assert traced(50, spot_price_forecast=0).bid_mw[0].sum() <= 24 * 60 + 30


def test_it_holds_energy_over_midnight_for_a_dear_morning():
    trace = traced(CHEAP_EVENING)
    np.testing.assert_allclose(trace.stored_mwh[:, -1], 60, atol=0.1)
    np.testing.assert_allclose(trace.stored_mwh[:, 7], 0, atol=0.1)


@pytest.mark.parametrize(("option", "share"), [({"end_soc": 0.3}, 0.3), ({"end_value": 0}, 0)])
def test_an_option_sets_how_days_end(option, share):
    trace = traced(CHEAP_EVENING, strategy=Trader(**option))
    np.testing.assert_allclose(trace.stored_mwh[:, -1], 60 * share, atol=1e-6)


@pytest.mark.parametrize(("fee", "is_covered"), [(0, False), (500, True)])
def test_the_battery_covers_an_error_only_if_that_pays(fee, is_covered):
    """The wind falls short in a cheap hour, and stored energy is worth more later."""
    wind = np.where(np.arange(24) == 0, 0.45, 0.5)
    market = dataclasses.replace(NORDIC, imbalance_fee=fee)
    trace = traced(np.repeat([60, 100], [20, 4]), market=market, wind=wind)
    shortage_mw = (trace.bid_mw - trace.export_mw)[0, 0]
    assert shortage_mw == pytest.approx(0, abs=1e-6) if is_covered else shortage_mw > 5.9


@pytest.mark.thorough
def test_it_keeps_within_a_dead_band_that_is_dear_to_leave():
    wind = np.where(np.arange(24) == 0, 0.4, 0.5)
    market = dataclasses.replace(NORDIC, dead_band_mw=5, dead_band_premium=500)
    trace = traced(np.repeat([60, 100], [20, 4]), market=market, wind=wind)
    assert (trace.bid_mw - trace.export_mw)[0, 0] == pytest.approx(5)


@pytest.mark.parametrize("is_allowed", [True, False])
def test_it_deviates_on_purpose_only_where_it_may(is_allowed):
    market = dataclasses.replace(SINGLE, deliberate_imbalance=is_allowed)
    expected = np.where(np.arange(24) == 0, 800, 50)
    trace = traced(50, market=market, regulation_price_forecast=expected)
    surplus_mw = trace.export_mw - trace.bid_mw
    assert surplus_mw[0, 0] > 10 if is_allowed else np.abs(surplus_mw).max() < 1e-9


@pytest.mark.thorough
def test_where_it_may_not_deviate_it_only_narrows_the_winds_errors():
    history = random_history(days=4)
    market = dataclasses.replace(NORDIC, deliberate_imbalance=False, imbalance_fee=30)
    plant = hpp.Plant(120, 200, hpp.Battery(20, 2000), import_mw=20)
    trace = hpp.backtest(plant, market, Trader(), history, trace=[0]).trace
    error_mw, off_mw = 120 * (history.wind - history.wind_forecast), trace.export_mw - trace.bid_mw
    off_mw = np.asarray(off_mw[0])
    assert np.all(
        (np.minimum(error_mw, 0) - 1e-9 <= off_mw) & (off_mw <= np.maximum(error_mw, 0) + 1e-9)
    )
    assert np.abs(off_mw).sum() < 0.8 * np.abs(error_mw).sum()


@pytest.mark.thorough
@pytest.mark.parametrize("terms", [{"max_cycles_per_day": 0.5}, {"quadratic_wear_cost": 2.0}])
def test_on_true_forecasts_it_nears_the_optimum_of_coupled_steps(terms):
    history = random_history(days=6, up_price=None, down_price=None, imbalance_price=None)
    history = dataclasses.replace(history, spot_price_forecast=history.spot_price)
    plant = hpp.Plant(0, 20, hpp.Battery(20, 60, **terms), import_mw=20)
    own, best = (
        hpp.backtest(plant, SINGLE, strategy, history)
        for strategy in (Trader(end_soc=0.5), DayAhead(foresight=True, end_soc=0.5))
    )
    assert own.profit > 0.93 * best.profit > 0
    assert own.final_stored_mwh == pytest.approx(30)


@pytest.mark.thorough
def test_scenario_slopes_are_exact_at_powers_that_cover_a_window():
    scenarios = hpp.scenarios.Bootstrap(full_history(), 2, block_days=1)

    def profit(power_mw):
        return hpp.backtest(zhu_plant(power_mw, 63.1), NORDIC, Trader(), scenarios).profit

    slopes = jax.jvp(profit, (21.3,), (1.0,))[1]
    powers_mw = 21.3 * np.array([1, 1 + 0.02 * (5**0.5 - 3)])
    low, high = np.asarray(profit(powers_mw[None] + np.array([[-1e-5], [1e-5]])))
    np.testing.assert_allclose(slopes, np.diag(high - low) / 2e-5, rtol=1e-4)


def test_two_ways_to_end_a_day_are_refused():
    with pytest.raises(hpp.InputError, match="end_soc and end_value"):
        Trader(end_soc=0.5, end_value=10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("data", "market", "least_profit", "least_share"),
    [
        ("dk2_2023_2024", SINGLE, 24.95e6, 0.82),
        ("dk1_2021", NORDIC, 16.45e6, 0.64),
        ("dk1_2016", NORDIC, 7.955e6, 0.62),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_it_earns_on_real_years(data, market, least_profit, least_share):
    result = hpp.backtest(WIND, market, Trader(), real_history(data))
    assert result.profit_per_year[0] >= least_profit
    assert not (result.foresight or result.in_sample)
    assert hpp.battery_value(WIND, market, Trader(), real_history(data)).share >= least_share


@pytest.mark.thorough
def test_each_german_intraday_market_adds_to_a_battery():
    results = [
        hpp.backtest(
            ALONE, hpp.Market.preset("de", intraday=names), Trader(), real_history("de_2021")
        )
        for names in ([], ["ida1"], ["ida1", "id1"])
    ]
    profits = [float(result.profit[0]) for result in results]
    assert profits == sorted(profits)
    assert profits[-1] >= 77_000
    assert all(result.surplus_mwh + result.shortage_mwh < 1e-6 for result in results)
