"""The price forecast that learns from the past."""

import dataclasses
import functools

import numpy as np
import pytest

import hppjax as hpp
from hppjax.strategies import DayAhead
from tests.histories import NORDIC, random_history, real_history, zhu_plant
from tests.look_ahead import changed_after

history_of = functools.partial(random_history, "2024-10-08", 25, spot_price_forecast=None)
STEPS_BEFORE_LAST_DAY = 24 * 24 + 1


def forecast(scenarios, market=NORDIC, scenario=0, method="learned"):
    drawn = hpp.scenarios.sample(scenarios, market, scenario, price_forecast=method)
    return drawn.spot_price_forecast


@pytest.mark.parametrize("bid_minutes", [60, None])
def test_it_reads_nothing_that_is_published_after_gate_closure(bid_minutes):
    market = dataclasses.replace(NORDIC, bid_minutes=bid_minutes)
    history, gate = history_of(), STEPS_BEFORE_LAST_DAY - 12
    before = forecast(history, market)
    after, earlier = (
        forecast(changed_after(history, history_of(seed=1), market, moment), market)
        for moment in (gate, gate - 24)
    )
    np.testing.assert_array_equal(after, before)
    assert np.abs(earlier - before)[-24:].max() > 1


def test_it_learns_what_wind_does_to_prices():
    history = history_of()
    history = dataclasses.replace(history, spot_price=90 - 70 * history.wind_forecast)
    learned, naive = (
        np.abs(forecast(history, method=method) - history.spot_price)[-24 * 7 :].mean()
        for method in ("learned", "yesterday")
    )
    assert learned < 0.4 * naive


@pytest.mark.parametrize("price", [0.0, 50.0, -3.0])
def test_a_constant_price_is_its_own_forecast(price):
    history = history_of(spot_price=np.full(len(history_of()), price))
    np.testing.assert_allclose(forecast(history)[24:], price, atol=1e-9)


def test_it_follows_the_unit_of_the_prices():
    history = history_of()
    scaled = dataclasses.replace(history, spot_price=7.45 * history.spot_price)
    np.testing.assert_allclose(forecast(scaled), 7.45 * forecast(history), rtol=1e-9)


def test_a_forecast_of_the_users_own_wins():
    history = random_history()
    np.testing.assert_array_equal(forecast(history), history.spot_price_forecast)


def test_each_row_of_arrays_has_the_forecast_of_its_own_past():
    histories = history_of(), history_of(spot_price=history_of(seed=1).spot_price)
    rows = hpp.scenarios.Arrays(histories[0], {"spot_price": [h.spot_price for h in histories]})
    np.testing.assert_allclose(forecast(rows, scenario=1), forecast(histories[1]), rtol=1e-9)


def test_any_strategy_can_bid_on_it():
    history = history_of()
    given = dataclasses.replace(history, spot_price_forecast=forecast(history))
    learned, by_hand = (
        hpp.backtest(zhu_plant(), NORDIC, DayAhead(price_forecast=method), data)
        for method, data in (("learned", history), ("yesterday", given))
    )
    assert learned.profit == pytest.approx(by_hand.profit)
    assert sum("No spot_price_forecast" in notice for notice in learned.notices) == 1
    with pytest.raises(hpp.InputError, match="Did you mean 'learned'"):
        DayAhead(price_forecast="learnt")


def test_a_forecast_that_ends_in_zeros_is_taken_at_its_word():
    price = np.resize(np.repeat([50.0, 0.0], [20, 4]), 48)
    history = random_history(days=2, spot_price=price, spot_price_forecast=price)
    market = dataclasses.replace(NORDIC, export_fee=3)
    trace = hpp.backtest(hpp.Plant(120, 100), market, DayAhead(), history, trace=[0]).trace
    assert history.wind_forecast[price == 0].any()
    assert not trace.bid_mw[0, price == 0].any()


@pytest.mark.thorough
@pytest.mark.parametrize("data", ["dk2_2023_2024", "dk1_2021", "dk1_2016"])
def test_it_beats_yesterdays_prices_on_real_years(data):
    history = dataclasses.replace(real_history(data), spot_price_forecast=None)
    first_day = 24 * 60 // history.step_minutes
    learned, naive = (
        np.abs(forecast(history, method=method) - history.spot_price)[first_day:].mean()
        for method in ("learned", "yesterday")
    )
    assert learned <= 0.75 * naive
