"""With `start`, made forecasts draw on the file's earlier days."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from tests.histories import NORDIC, random_history

WHOLE = random_history(days=7)  # from 25 October; the 27th has 25 hours
FRAME = pl.DataFrame({k: getattr(WHOLE, k) for k in ("time", "spot_price", "wind", "solar")})
EARLIER_STEPS = 4 * 24 + 1
MADE = ("spot_price_forecast", "wind_forecast", "solar_forecast")


def read(frame=FRAME, start="2024-10-29"):
    return hpp.read_history(frame, timezone="UTC", day_timezone="Europe/Copenhagen", start=start)


def changed(name, rows, value):
    values = FRAME[name].to_numpy().copy()
    values[rows] = value
    return FRAME.with_columns(pl.Series(name, values))


@pytest.mark.parametrize(
    ("method", "reserves"),
    [
        ("yesterday", []),
        pytest.param("yesterday", ["fcr_n"], marks=pytest.mark.thorough),
        pytest.param("learned", ["fcr_n"], marks=pytest.mark.thorough),
    ],
)
def test_forecasts_are_those_of_the_longer_history(method, reserves):
    market = hpp.Market.preset("dk2", reserves=reserves) if reserves else NORDIC
    frame = FRAME.with_columns(fcr_n_price=pl.col("spot_price").abs()) if reserves else FRAME
    late, whole = (
        hpp.scenarios.sample(read(frame, start), market, price_forecast=method)
        for start in ("2024-10-29", None)
    )
    for name in (*MADE, *(f"{reserve}_price_forecast" for reserve in reserves)):
        np.testing.assert_allclose(getattr(late, name), getattr(whole, name)[EARLIER_STEPS:])
        (notice,) = (notice for notice in late.notices if notice.startswith(f"No {name}"))
        assert "4 days before the start" in notice
        assert "zero" not in notice


def test_the_first_bid_knows_no_wind_after_its_gate():
    afternoon = slice(EARLIER_STEPS - 12, None)
    first, second = (
        hpp.scenarios.sample(read(frame), NORDIC).wind_forecast[:24]
        for frame in (FRAME, changed("wind", afternoon, 0.123))
    )
    assert first.all()
    np.testing.assert_array_equal(first, second)


def test_a_history_with_no_earlier_days_has_no_past():
    assert read(start=None).past is None
    assert read(start="2024-10-25").past is None


@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_a_missing_or_wrong_value_comes_from_the_day_before(value):
    past = read(changed("wind", 90, value)).past
    assert len(past) == EARLIER_STEPS
    assert past.wind[90] == WHOLE.wind[66]


def test_the_past_begins_after_what_cannot_be_filled():
    assert len(read(changed("wind", slice(3, 10), np.nan)).past) == EARLIER_STEPS - 10
    assert read(changed("solar", slice(EARLIER_STEPS), np.nan)).past is None


def test_repeats_before_the_start_are_no_error():
    history = read(pl.concat([FRAME, changed("spot_price", slice(None), 0)[30:40]]))
    np.testing.assert_array_equal(history.past.spot_price, WHOLE.spot_price[:EARLIER_STEPS])


def test_a_past_that_no_longer_fits_is_not_used():
    history = read()
    cut = jax.tree.map(lambda values: values[:72], history)
    with_more = dataclasses.replace(read(FRAME.drop("solar")), solar=history.solar)
    for unfit in (cut, with_more):
        made = hpp.scenarios.sample(unfit, NORDIC)
        assert not made.spot_price_forecast[:24].any()
        assert "zero on the first day" in " ".join(made.notices)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["history", "arrays", "bootstrap"])
def test_a_traced_backtest_draws_on_the_past(kind):
    plant = hpp.Plant(10, 10, hpp.Battery(2, 4))

    def profit(history):
        scenarios = {
            "history": lambda: history,
            "arrays": lambda: hpp.scenarios.Arrays(history, {"wind": history.wind[None]}),
            "bootstrap": lambda: hpp.scenarios.Bootstrap(history, 2),
        }[kind]()
        strategy = hpp.strategies.DayAhead(price_forecast="learned")
        return hpp.backtest(plant, NORDIC, strategy, scenarios).profit.mean()

    history = read()
    assert jax.jit(profit)(history) == pytest.approx(profit(history))
    if kind == "history":
        assert profit(history) != profit(dataclasses.replace(history, past=None))
