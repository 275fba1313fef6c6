"""Backtests small enough to verify on paper."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import columns_of
from hppjax.plant.dynamics import Storage, step_plant
from hppjax.plant.limits import Conditions, limits_of
from hppjax.strategies import BalanceOnly, DayAhead, NoBattery
from tests.histories import NORDIC, random_history, zhu_plant


def steady(first_day="2024-06-01", days=1, step_minutes=60, **values):
    """A history whose columns are constant, or given for each step."""
    shape = random_history(first_day, days, step_minutes)
    values = {"spot_price": 50, "up_price": 80, "down_price": 30, "wind": 0.5} | values
    values.setdefault("wind_forecast", values["wind"])
    columns = {k: np.broadcast_to(v, len(shape)) for k, v in values.items() if v is not None}
    return hpp.History(start=shape.start, step_minutes=step_minutes, **columns)


@pytest.mark.parametrize(
    ("first_day", "days", "hours"),
    [("2024-10-27", 1, 25), ("2025-03-30", 1, 23), ("2024-01-01", 366, 8784)],
)
def test_every_hour_of_long_days_short_days_and_leap_years_counts_once(first_day, days, hours):
    history = steady(first_day, days, wind_forecast=0.4)
    result = hpp.backtest(hpp.Plant(10, 10), NORDIC, NoBattery(), history, trace=[0])
    assert result.hours == hours
    assert result.spot_revenue[0] == pytest.approx(hours * 4 * 50)
    assert result.imbalance_revenue[0] == pytest.approx(hours * 1 * 30)
    assert result.profit_per_year[0] == pytest.approx(8760 * 230)
    np.testing.assert_array_equal(result.trace.time, history.time)


def test_an_empty_battery_delivers_nothing_and_the_shortage_is_settled():
    plant = hpp.Plant(10, 10, hpp.Battery(1, 2, soc_initial=0))
    result = hpp.backtest(plant, NORDIC, BalanceOnly(), steady(wind=0, wind_forecast=0.1))
    assert (result.delivered_mwh[0], result.shortage_mwh[0]) == (0, 24)
    assert result.profit[0] == pytest.approx(24 * (50 - 80))


def test_a_level_that_leaks_below_the_floor_is_carried_on_without_free_energy():
    plant = hpp.Plant(10, 10, hpp.Battery(1, 2, soc_min=0.5, leakage_per_hour=0.1))
    result = hpp.backtest(plant, NORDIC, DayAhead(), steady(days=2, wind=0))
    assert result.final_stored_mwh[0] == pytest.approx(0.9**48)
    assert (result.discharged_mwh[0], result.profit[0]) == (0, 0)
    assert result.status[0] == hpp.Status.OPTIMAL


def test_the_controller_makes_up_a_shortfall_within_its_settlement_interval_only():
    # Each quarter hour is 2, 2 and 11 MW against a bid of 5; the battery starts empty.
    history = steady(step_minutes=5, wind=np.tile([0.1, 0.1, 0.55], 96), wind_forecast=0.25)
    plant = hpp.Plant(20, 20, hpp.Battery(10, 10, soc_initial=0))
    result = hpp.backtest(plant, NORDIC, BalanceOnly(), history, trace=[0])
    np.testing.assert_allclose(result.trace.export_mw[0, :6], [2, 2, 11] * 2)
    assert result.shortage_mwh[0] + result.surplus_mwh[0] == pytest.approx(0, abs=1e-9)


def test_planned_curtailment_is_spilled_before_the_battery_charges():
    history = steady(spot_price=-5, spot_price_forecast=-5, wind=0.6, wind_forecast=0.5)
    plant = hpp.Plant(10, 10, hpp.Battery(5, 100, soc_initial=0))
    trace = hpp.backtest(plant, NORDIC, DayAhead(), history, trace=[0]).trace
    np.testing.assert_allclose(trace.curtailed_mw, 5)
    np.testing.assert_allclose(trace.charge_mw, 1)
    np.testing.assert_allclose(trace.export_mw, 0, atol=1e-12)


@pytest.mark.parametrize("strategy", [BalanceOnly(), DayAhead()], ids=lambda s: s.kind)
def test_a_battery_of_no_size_equals_no_battery(strategy):
    history = random_history()
    # Without curtailment: with it, a day-ahead plan also avoids negative prices.
    plants = zhu_plant(np.array([0, 20]), np.array([60, 0]), curtailment=False)
    base = hpp.backtest(plants, NORDIC, NoBattery(), history)
    np.testing.assert_allclose(hpp.backtest(plants, NORDIC, strategy, history).profit, base.profit)


def test_hourly_data_and_the_same_per_quarter_hour_earn_the_same():
    hourly = random_history()
    repeated = {name: np.repeat(values, 4) for name, values in columns_of(hourly).items()}
    quarterly = dataclasses.replace(hourly, step_minutes=15, **repeated)
    strategy = DayAhead(foresight=True, end_soc=0.5)
    market = hpp.Market.preset("nordic-15min")
    profits = [hpp.backtest(zhu_plant(), market, strategy, h).profit for h in (hourly, quarterly)]
    np.testing.assert_allclose(*profits, rtol=1e-12)


@pytest.mark.parametrize(
    ("prices", "imbalance_price", "notice"),
    [
        ({"up_price": 80, "down_price": 50}, 80, "made from down_price and up_price"),
        ({"up_price": 49.99, "down_price": 30}, 30, "made from"),
        ({"up_price": 49.99, "down_price": 50}, 50, "made from"),
        ({"up_price": 60, "down_price": 30}, 30, "made from"),
        ({"up_price": 90, "down_price": 30}, 90, "made from"),
        ({"up_price": None, "down_price": None}, 50, "using spot_price"),
    ],
)
def test_a_missing_single_price_is_made_and_the_result_says_so(prices, imbalance_price, notice):
    market = hpp.Market.preset("nordic-single-price")
    result = hpp.backtest(
        hpp.Plant(10, 10), market, NoBattery(), steady(wind_forecast=0.4, **prices)
    )
    assert result.imbalance_revenue[0] == pytest.approx(24 * imbalance_price)
    assert any(f"No imbalance_price: {notice}" in text for text in result.notices)


def test_missing_up_and_down_prices_come_from_the_single_price():
    history = steady(up_price=None, down_price=None, imbalance_price=70, wind_forecast=0.4)
    result = hpp.backtest(hpp.Plant(10, 10), NORDIC, NoBattery(), history)
    assert result.imbalance_revenue[0] == pytest.approx(24 * 50)
    assert "No down_price: made from imbalance_price." in result.notices


def test_partial_days_are_dropped_with_a_notice():
    history = dataclasses.replace(steady(days=3), start="2024-06-01T00:00Z")
    result = hpp.backtest(hpp.Plant(10, 10), NORDIC, NoBattery(), history)
    assert result.hours == 48
    assert result.notices[1].startswith("Dropped 22 h at the history's start")
    assert result.notices[2].startswith("Dropped 2 h at the history's end")


def test_the_plant_keeps_its_limits_whatever_is_requested():
    plant = hpp.Plant(10, 6, hpp.Battery(5, 100), import_mw=1, curtailment=False)
    request_mw, curtail_mw = jnp.array([99.0, -99, -99, 0]), jnp.array([0.0, 0, 99, -99])
    generation_mw = jnp.array([4.0, 2, 8, 8])
    flows = step_plant(
        limits_of(plant, Conditions(generation_mw)),
        Storage.of(plant.battery),
        50.0,
        request_mw,
        curtail_mw,
        1.0,
    )
    np.testing.assert_allclose(flows.battery_mw, [2, -3, -5, 0])
    np.testing.assert_allclose(flows.export_mw, [6, -1, 1, 6])
    np.testing.assert_allclose(flows.curtailed_mw, [0, 0, 2, 2], atol=1e-12)


def test_to_polars_has_a_row_for_each_design_and_scenario():
    scenarios = hpp.scenarios.Bootstrap(steady(days=2), 3)
    result = hpp.backtest(hpp.Plant([10, 20], 20), NORDIC, NoBattery(), scenarios)
    rows = result.to_polars().select("batch_0", "scenario", "profit", "status", "foresight").rows()
    assert rows == [(i, j, 12_000 * (i + 1), "OPTIMAL", False) for i in range(2) for j in range(3)]


def test_an_up_price_a_cent_below_spot_is_accepted_and_paid_as_it_is():
    history = random_history()
    history = dataclasses.replace(history, up_price=history.spot_price - 0.01)
    result = hpp.backtest(zhu_plant(), NORDIC, NoBattery(), history)
    surplus_mwh = np.minimum(120 * history.wind, 100) - np.minimum(120 * history.wind_forecast, 100)
    price = np.where(surplus_mwh > 0, history.down_price, history.up_price)
    assert result.imbalance_revenue[0] == pytest.approx(surplus_mwh @ price, rel=1e-12)


def test_a_default_in_euros_is_noted_in_another_currency():
    market = hpp.Market.preset("nordic-two-price", dead_band_mw=5, currency="DKK")
    notices = hpp.backtest(zhu_plant(), market, NoBattery(), random_history()).notices
    assert notices[1:] == ("dead_band_premium has its default, which is in EUR. Give it in DKK.",)


def test_where_imbalance_is_free_a_battery_that_keeps_to_its_plan_earns_what_it_planned():
    free = random_history(up_price=None, down_price=None, imbalance_price=None)
    free = dataclasses.replace(
        free, spot_price=abs(free.spot_price), spot_price_forecast=abs(free.spot_price)
    )
    plant = zhu_plant(export_mw=200, import_mw=20)
    tracking, keeping, knowing = (
        hpp.backtest(plant, NORDIC, hpp.strategies.DayAhead(**options), free, exact=False)
        for options in ({}, {"tracks_bid": False}, {"foresight": True})
    )
    assert keeping.profit.item() == pytest.approx(knowing.profit.item(), rel=1e-12)
    assert tracking.profit < keeping.profit
    assert tracking.notices[:-1] == keeping.notices
    assert "tracks_bid = false" in tracking.notices[-1]
