"""Reserves' series, from a history through scenarios to the forecaster."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.forecaster import Forecaster
from hppjax.data.history import columns_of
from hppjax.data.series import Known
from hppjax.scenarios.drawing import prepare
from hppjax.scenarios.learned import with_price_forecast
from tests.histories import local_times, random_history, real_history
from tests.reserves import with_prices

S = hpp.scenarios
OWN = hpp.ReserveProduct("my_product", up_power=1, up_hours=0.5, block_hours=4)
MARKET = hpp.Market.preset("dk2", reserves=["fcr_n", OWN])
DAYS = 20
HISTORY = with_prices(random_history("2024-10-15", days=DAYS), MARKET)
DAY = np.array(
    [(time.date() - local_times(HISTORY)[0].date()).days for time in local_times(HISTORY)]
)
ONES = np.ones(len(HISTORY))


def changed(**series):
    return dataclasses.replace(HISTORY, **series)


def learned(scenarios, market=MARKET, scenario=0):
    return S.sample(scenarios, market, scenario, price_forecast="learned")


def test_any_products_series_work_like_the_others():
    history = changed(fast_up_price=-ONES, fast_up_activation=-ONES, fcr_n_price=None)
    assert (history.fcr_n_price, history.fast_up_market_mw) == (None, None)
    assert list(columns_of(history))[-3:] == [
        "fast_up_activation",
        "fast_up_price",
        "my_product_price",
    ]
    assert pickle.loads(pickle.dumps(history)).fast_up_price[0] == -1
    assert jax.grad(lambda h: (3 * h.fast_up_price).sum())(history).fast_up_price[0] == 3
    assert not hasattr(history, "fast_up_prise")


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("imbalanc_price", ONES, "Did you mean 'imbalance_price'"),
        ("fcr_n_prise", ONES, "Did you mean 'fcr_n_price'"),
        ("FCR_price", ONES, "Did you mean 'fcr_price'"),
        ("fcr_n_activation", 2 * ONES, "is 2 at .* from -1"),
        ("fcr_n_market_mw", -ONES, "zero or more"),
        ("fcr_n_price", np.nan * ONES, "a finite price per MW and hour"),
        ("fcr_n_price", ONES[1:], "one length"),
        ("ffr_price_forecast", ONES, "but no ffr_price"),
    ],
)
def test_a_wrong_series_is_named(name, values, message):
    with pytest.raises(hpp.InputError, match=message):
        changed(**{name: values})


def test_without_a_forecast_yesterdays_prices_stand_in_with_one_notice():
    sampled = S.sample(HISTORY, MARKET)
    assert not sampled.fcr_n_price_forecast[:24].any()
    np.testing.assert_array_equal(sampled.fcr_n_price_forecast[24:96], HISTORY.fcr_n_price[:72])
    (notice,) = sampled.notices
    assert "No fcr_n_price_forecast, my_product_price_forecast: using the day before's" in notice


@pytest.mark.parametrize(
    "model",
    [
        S.Bootstrap,
        pytest.param(S.Copula, marks=pytest.mark.thorough),
        pytest.param(S.Multipliers, marks=pytest.mark.thorough),
        pytest.param(
            lambda h: S.Custom(h, draw=lambda _, usual: usual), marks=pytest.mark.thorough
        ),
    ],
)
def test_a_days_reserve_prices_stay_with_its_spot_prices(model):
    sampled = S.sample(model(changed(fcr_n_price=2 * HISTORY.spot_price)), MARKET, 3)
    np.testing.assert_allclose(sampled.fcr_n_price, 2 * sampled.spot_price)
    assert sampled.fcr_n_price_forecast.any()


@pytest.mark.thorough
def test_markov_drops_reserve_prices_and_arrays_learn_from_their_own():
    assert "fcr_n_price" in prepare(S.Markov(HISTORY), MARKET).lacks
    rows = S.Arrays(HISTORY, {"fcr_n_price": np.outer([1, 3], HISTORY.fcr_n_price)})
    expected = 3 * learned(HISTORY).fcr_n_price_forecast
    np.testing.assert_allclose(learned(rows, scenario=1).fcr_n_price_forecast, expected)


@pytest.mark.parametrize("foresight", [False, True])
@pytest.mark.parametrize("when", [Known.AFTER_THE_AUCTION, Known.A_STEP_AHEAD, Known.ON_DELIVERY])
def test_only_foresight_sees_a_price_and_nothing_sees_activation(when, foresight):
    names = ["spot_price", "spot_price_forecast", "fcr_n_price", "fcr_n_price_forecast"]
    day = {k: np.ones((1, 24)) for k in (*names, "fcr_n_market_mw", "fcr_n_activation")}
    expected = Forecaster.with_foresight(foresight).at(when, day, MARKET)
    assert expected["fcr_n_price"] is day["fcr_n_price" if foresight else "fcr_n_price_forecast"]
    assert "fcr_n_market_mw" in expected
    assert "fcr_n_activation" not in expected


@pytest.mark.parametrize("day", [1, 2, 12, 13, 18])
def test_a_learned_forecast_uses_nothing_later_than_its_gate(day):
    other = with_prices(random_history("2024-10-15", days=DAYS, seed=1), MARKET, seed=1)

    def first_changed(name):
        is_weather = name in ("wind", "solar")  # offers close half an hour into the day before
        return day - 1 if is_weather else day + (name in ("wind_forecast", "solar_forecast"))

    later = changed(
        **{
            name: np.where(first_changed(name) <= DAY, getattr(other, name), values)
            for name, values in columns_of(HISTORY).items()
        }
    )
    for dropped in ({}, {"wind_forecast": None, "solar_forecast": None}):
        first, second = (learned(dataclasses.replace(h, **dropped)) for h in (HISTORY, later))
        for name in ("fcr_n_price_forecast", "my_product_price_forecast", "wind_forecast"):
            is_same = getattr(first, name) == getattr(second, name)
            assert is_same[day >= DAY].all()
            assert not is_same[day + 1 == DAY].all()


def test_a_learned_forecast_is_constant_over_blocks_and_leaves_a_given_one():
    sampled = learned(changed(my_product_price=HISTORY.fcr_n_price, fcr_n_price_forecast=ONES))
    block = 6 * DAY + np.array([time.hour // 4 for time in local_times(HISTORY)])
    assert not np.diff(sampled.my_product_price_forecast)[np.diff(block) == 0].any()
    assert (sampled.fcr_n_price_forecast == 1).all()


@pytest.mark.parametrize("level", [0.0, -4.0, 7.0])
def test_a_steady_price_is_forecast_as_it_is_and_closed_days_do_not_count(level):
    is_open = DAY % 5 != 3
    history = changed(fcr_n_price=np.where(is_open, level, 99), fcr_n_market_mw=50.0 * is_open)
    np.testing.assert_allclose(learned(history).fcr_n_price_forecast[24:], level, atol=1e-9)


@pytest.mark.thorough
def test_a_learned_forecast_has_finite_gradients_even_where_prices_are_zero():
    def total(history):
        return with_price_forecast(history, MARKET, "learned").fcr_n_price_forecast.sum()

    slopes = jax.grad(total)(changed(fcr_n_price=HISTORY.fcr_n_price * (DAY > 2)))
    assert all(np.isfinite(values).all() for values in columns_of(slopes).values())
    assert slopes.fcr_n_price[DAY == 10].any()


def test_a_spike_does_not_last_in_the_forecast():
    forecast = learned(changed(fcr_n_price=np.where(DAY == 3, 1000.0, 10))).fcr_n_price_forecast
    assert forecast.min() >= 0
    assert forecast[DAY == DAYS - 1].max() < 30


def test_a_price_in_the_first_step_of_each_block_alone_is_refused():
    is_first = np.array([time.hour % 4 == 0 for time in local_times(HISTORY)])
    with pytest.raises(hpp.InputError, match="seems to be per block.*scale = 0.25"):
        prepare(changed(my_product_price=40.0 * is_first), MARKET)
    prepare(changed(fcr_n_price=40.0 * is_first), MARKET)


@pytest.mark.thorough
def test_synthetic_reserves_change_no_other_series_and_keep_their_blocks():
    model = S.Synthetic(start="2024-10-01", step_minutes=15)
    both, one, none = (
        S.sample(model, dataclasses.replace(MARKET, reserves=reserves), 2)
        for reserves in (MARKET.reserves, [dataclasses.replace(OWN, up_hours=2)], [])
    )
    for name, values in (columns_of(none) | columns_of(one)).items():
        np.testing.assert_allclose(getattr(both, name), values, 1e-12, 1e-12)
    block = np.array([time.hour // 4 for time in local_times(both)])
    np.testing.assert_array_equal(np.diff(both.my_product_price) != 0, np.diff(block) != 0)
    price, forecast = both.fcr_n_price, both.fcr_n_price_forecast
    assert price.mean() == pytest.approx(forecast.mean(), rel=0.15)
    assert 0.3 < np.corrcoef(price[96:], price[:-96])[0, 1] < 0.8
    assert price.max() > 6 * price.mean()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("file", "zone", "names", "first_day"),
    [
        ("dk2_reserves_2023_2024", "dk2", ["fcr_n", "fcr_d_up", "fcr_d_down"], "2024-02-01"),
        ("gb_2024", "gb-day-ahead", ["dcl", "dch", "dml", "dmh", "drl", "drh"], "2024-02-01"),
    ],
)
def test_plans_on_the_learned_forecast_earn_more_than_on_simple_ones(file, zone, names, first_day):
    """A battery plans each 24-hour day alone. With -s, this prints the figures of the docs."""
    market = hpp.Market.preset(zone, reserves=names)
    history = learned(real_history(file), market)
    dates = np.array([time.date().isoformat() for time in local_times(history)])
    per_hour, (_, starts, steps) = 60 // history.step_minutes, np.unique(dates, True, False, True)
    starts = starts[(steps == 24 * per_hour) & (dates[starts] >= first_day)]

    def hourly(name, days_before=0):
        cells = starts[:, None] + np.arange(24 * per_hour) - 24 * per_hour * days_before
        return getattr(history, name)[cells].reshape(-1, 24, per_hour).mean(axis=-1)

    forecasts = {
        "real prices": hourly,
        "learned": lambda k: hourly(f"{k}_forecast"),
        "yesterday": lambda k: hourly(k, 1),
        "and a week before": lambda k: (hourly(k, 1) + hourly(k, 7)) / 2,
        "and the week's mean": lambda k: (
            hourly(k, 1) / 2 + sum(hourly(k, n + 1) for n in range(7)) / 14
        ),
    }
    battery = hpp.Battery(1, 2, soc_min=0.05, soc_max=0.95, wear_cost=4)
    spot, real = hourly("spot_price"), {name: hourly(f"{name}_price") for name in names}
    earned = {}
    for method, forecast in forecasts.items():
        prices = {name: forecast(f"{name}_price") for name in names}
        plan = hpp.solve_dispatch(
            hpp.Plant(0, 1, battery, import_mw=1),
            hourly("spot_price_forecast"),
            0 * spot,
            step_hours=1.0,
            end_soc=0.5,
            reserves=market.reserves,
            reserve_prices=prices,
            exact=False,
        )
        money = spot * plan.export_mw - 4 * (plan.charge_mw + plan.discharge_mw)
        earned[method] = float((money + sum(real[k] * plan.reserve_mw[k] for k in names)).sum())
        error = np.mean([np.abs(prices[k] - real[k]) for k in names])
        print(f"{file}, {method}: {earned[method] / earned['real prices']:.1%}, error {error:.2f}")
    assert earned["learned"] > max(list(earned.values())[2:])
