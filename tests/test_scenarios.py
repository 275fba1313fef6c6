import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import columns_of
from hppjax.scenarios import Bootstrap, Synthetic, sample
from hppjax.strategies import BalanceOnly
from tests.histories import NORDIC, local_times, random_history, real_file, zhu_plant


def labelled(first_day, days, **options):
    """A history whose spot price is 100 times the day's number plus the local hour."""
    history = random_history(first_day, days, **options)
    times = local_times(history)
    label = [100 * (time.date() - times[0].date()).days + time.hour for time in times]
    return dataclasses.replace(history, spot_price=label)


def drawn_days(history, count, **options):
    """`(count, days)`: the history's day that each scenario's day is."""
    noon = np.array([time.hour == 12 for time in local_times(history)])
    scenarios = Bootstrap(history, count, **options)
    return np.array([sample(scenarios, NORDIC, i).spot_price[noon] // 100 for i in range(count)])


def test_bootstrap_keeps_a_days_series_together():
    history = labelled("2024-06-01", 20)
    drawn = sample(Bootstrap(history, block_days=1), NORDIC, 7)
    step = (drawn.spot_price // 100 * 24 + drawn.spot_price % 100).astype(int)
    assert np.any(step != np.arange(len(step)))
    for name, values in columns_of(history).items():
        np.testing.assert_array_equal(getattr(drawn, name), values[step])


@pytest.mark.parametrize("first_day", ["2024-10-26", "2025-03-29"])
def test_bootstrap_maps_days_by_local_clock_time(first_day):
    history = labelled(first_day, 3)
    hour = np.array([time.hour for time in local_times(history)])
    for scenario in range(10):
        drawn = sample(Bootstrap(history, block_days=1), NORDIC, scenario)
        np.testing.assert_array_equal(drawn.time, history.time)
        lacks_hour = (first_day == "2025-03-29") & (drawn.spot_price // 100 == 1) & (hour == 2)
        np.testing.assert_array_equal(drawn.spot_price % 100, np.where(lacks_hour, 1, hour))


def test_bootstrap_draws_blocks_in_season_from_every_year():
    drawn = drawn_days(labelled("2022-01-01", 730), 10, block_days=5, window_days=10)
    day = np.arange(730)
    assert np.abs((drawn - day + 182) % 365 - 182).max() == 10
    assert 0.4 < np.mean(drawn[:, 20:340] >= 365) < 0.6
    assert np.all(np.diff(drawn[:, 20:340].reshape(10, -1, 5)) == 1)


def test_bootstrap_draws_every_day_equally_often():
    drawn = drawn_days(labelled("2024-06-01", 12), 400, block_days=1, window_days=4)
    np.testing.assert_allclose(np.bincount(drawn.ravel().astype(int)), 400, rtol=0.15)


def test_missing_forecasts_are_made_before_resampling():
    history = dataclasses.replace(labelled("2024-06-01", 20), spot_price_forecast=None)
    drawn = sample(Bootstrap(history, block_days=1), NORDIC, 3)
    day_before = np.where(drawn.spot_price < 100, 0, drawn.spot_price - 100)
    np.testing.assert_array_equal(drawn.spot_price_forecast, day_before)


def test_made_wind_and_solar_forecasts():
    history = dataclasses.replace(
        random_history("2024-06-01", 40), wind_forecast=None, solar_forecast=None
    )
    made = sample(history, NORDIC)
    gate = 34 * 24 + 12
    mean = history.wind[6 * 24 : gate].mean()
    expected = mean + (history.wind[gate - 1] - mean) * np.exp(-np.arange(13, 37) / 24)
    np.testing.assert_allclose(made.wind_forecast[35 * 24 : 36 * 24], expected)
    solar, forecast = history.solar.reshape(40, 24), made.solar_forecast.reshape(40, 24)
    np.testing.assert_array_equal(forecast[35], [*solar[34, :12], *solar[33, 12:]])
    assert not made.wind_forecast[:24].any()
    assert sum("_forecast: using" in notice for notice in made.notices) == 2


@pytest.mark.parametrize(
    "model",
    [Bootstrap(random_history(days=9), block_days=1), Synthetic(end="2025-01-09")],
    ids=type,
)
def test_a_scenario_depends_on_the_seed_and_its_number_alone(model):
    def profit(scenarios):
        return np.asarray(hpp.backtest(zhu_plant(), NORDIC, BalanceOnly(), scenarios).profit)

    five, nine = (profit(dataclasses.replace(model, count=count)) for count in (5, 9))
    np.testing.assert_allclose(five, nine[:5], rtol=1e-12)
    assert len(set(nine)) == 9
    assert not set(five) & set(profit(dataclasses.replace(model, count=5, seed=1)))
    assert profit(sample(model, NORDIC, 4))[0] == pytest.approx(five[4], rel=1e-12)
    with jax.enable_x64(False):
        np.testing.assert_allclose(profit(dataclasses.replace(model, count=5)), five, rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "hours"), [("2025-01-01", 8760), ("2024-01-01", 8784), ("2024-02-29", 8784)]
)
def test_a_synthetic_year_follows_the_calendar(start, hours):
    assert len(sample(Synthetic(start=start), NORDIC)) == hours


def statistics(history):
    """On hourly means. Prices are relative to their mean."""
    per_hour = 60 // history.step_minutes
    hourly = {name: v.reshape(-1, per_hour).mean(axis=1) for name, v in columns_of(history).items()}
    price, wind = hourly["spot_price"], hourly["wind"]
    mean, error = price.mean(), hourly["wind_forecast"] - wind
    up, down = hourly["up_price"] - price, price - hourly["down_price"]

    def memory(series, hours):
        return np.corrcoef(series[hours:], series[:-hours])[0, 1]

    return {
        "mean price": mean,
        "price deviation": price.std() / mean,
        "daily price range": np.ptp(price.reshape(-1, 24), axis=1).mean() / mean,
        "price memory, 24 h": memory(price, 24),
        "negative hours": np.mean(price < 0),
        "spike hours": np.mean(price > 3 * mean),
        "wind against price": np.corrcoef(wind, price)[0, 1],
        "mean wind": wind.mean(),
        "wind deviation": wind.std(),
        "wind memory, 24 h": memory(wind, 24),
        "wind forecast error": np.sqrt(np.mean(error**2)),
        "error memory, 1 h": memory(error, 1),
        "up hours": np.mean(up > 0.05),
        "down hours": np.mean(down > 0.05),
        "up spread": up[up > 0.05].mean() / mean,
        "down spread": down[down > 0.05].mean() / mean,
    }


# The least and the most of DK1 2016, DK1 2021 and DK2 2023-24, rounded outwards.
REAL_RANGE = {
    "mean price": (26, 89),
    "price deviation": (0.36, 0.74),
    "daily price range": (0.58, 1.33),
    "price memory, 24 h": (0.58, 0.75),
    "negative hours": (0.007, 0.030),
    "spike hours": (0.000, 0.028),
    "wind against price": (-0.43, -0.21),
    "mean wind": (0.21, 0.39),
    "wind deviation": (0.23, 0.30),
    "wind memory, 24 h": (0.28, 0.49),
    "wind forecast error": (0.06, 0.17),
    "error memory, 1 h": (0.90, 0.94),
    "up hours": (0.21, 0.31),
    "down hours": (0.34, 0.45),
    "up spread": (0.23, 0.73),
    "down spread": (0.24, 0.46),
}


@pytest.mark.parametrize("name", ["dk1_2016.csv", "dk1_2021.csv", "dk2_2023_2024.csv"])
def test_the_stated_range_is_that_of_the_real_histories(name):
    found = statistics(hpp.read_history(real_file(name), fill_gaps="previous-day"))
    assert {k: v for k, v in found.items() if not REAL_RANGE[k][0] <= v <= REAL_RANGE[k][1]} == {}


def test_the_synthetic_market_has_the_statistics_of_the_real_ones():
    years = [sample(Synthetic(), NORDIC, scenario) for scenario in range(50)]
    each = [statistics(year) for year in years]
    found = {name: np.mean([year[name] for year in each]) for name in REAL_RANGE}
    print(found)
    assert {k: v for k, v in found.items() if not REAL_RANGE[k][0] <= v <= REAL_RANGE[k][1]} == {}

    month, hour = np.array([(time.month, time.hour) for time in local_times(years[0])]).T
    mean = jax.tree.map(lambda *series: np.mean(series, axis=0), *years)
    assert mean.wind[month == 1].mean() > 1.5 * mean.wind[month == 7].mean()
    assert mean.solar[month == 6].mean() > 4 * mean.solar[month == 12].mean()
    assert mean.spot_price[hour == 19].mean() > 1.5 * mean.spot_price[hour == 3].mean()
    assert not mean.solar[hour == 0].any()
    assert abs(np.mean(mean.wind_forecast - mean.wind)) < 0.01
    assert all(np.all((y.down_price <= y.spot_price) & (y.spot_price <= y.up_price)) for y in years)
