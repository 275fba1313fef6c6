"""No order of the trader changes with what is published after it, though what clears may."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import SERIES
from hppjax.strategies import Trader
from tests.histories import NORDIC
from tests.look_ahead import changed_after, full_history, without_forecasts

PLANT = hpp.Plant(120, 140, hpp.Battery(40, 200), solar_mw=30, import_mw=40)
MARKET = dataclasses.replace(
    NORDIC, intraday=["ida1", "ida2", "ida3", "id1"], intraday_market_share=1.0
)
DAY = slice(96, 120)  # the fifth
CLOSES = {"spot": DAY.start - 12, "ida1": DAY.start - 9, "ida2": DAY.start - 2}
CLOSES["ida3"] = DAY.start + 10
with_and_without_forecasts = pytest.mark.parametrize(
    "has_forecasts", [False, pytest.param(True, marks=pytest.mark.thorough)]
)


@functools.cache
def histories(has_forecasts):
    """With wide limits, so that no order hides behind one."""
    limits = ("export_limit_mw", "import_limit_mw", "battery_availability", "export_fee")
    dropped = dict.fromkeys([*limits, "import_fee"])
    both = [dataclasses.replace(full_history("2024-05-06", 6, seed=k), **dropped) for k in (0, 1)]
    return both if has_forecasts else [without_forecasts(history) for history in both]


def sold_mw(history, market=MARKET):
    trace = jax.device_get(hpp.backtest(PLANT, market, Trader(), history, trace=[0]).trace)
    series = {"spot": trace.bid_mw, "export": trace.export_mw} | (trace.intraday_mw or {})
    return {name: values[0] for name, values in series.items()}


def changed(has_forecasts, moment, kept, steps):
    """All that is unknown at the moment, but the `kept` series in some steps."""
    history, other = histories(has_forecasts)
    later = changed_after(history, other, MARKET, moment)
    values = {name: getattr(later, name).copy() for name in kept}
    for name in kept:
        values[name][steps] = getattr(history, name)[steps]
    return dataclasses.replace(later, **values)


@with_and_without_forecasts
@pytest.mark.parametrize("name", CLOSES)
def test_an_auctions_order_clears_on_its_own_price_alone(name, has_forecasts):
    even, odd = (slice(DAY.start + k, DAY.stop, 2) for k in (0, 1))
    before = sold_mw(histories(has_forecasts)[0])[name]
    after = sold_mw(changed(has_forecasts, CLOSES[name], [f"{name}_price"], even))[name]
    np.testing.assert_array_equal(after[: DAY.start], before[: DAY.start])
    np.testing.assert_array_equal(after[even], before[even])
    assert np.abs(after - before)[odd].max() > 1
    # The control: what was known a day earlier is not enough.
    earlier = sold_mw(changed(has_forecasts, CLOSES[name] - 24, [f"{name}_price"], DAY))[name]
    assert np.abs(earlier - before)[even].max() > 1


@with_and_without_forecasts
def test_a_continuous_order_knows_its_fills_and_all_else_as_of_an_hour_before(has_forecasts):
    before, moved_mw = sold_mw(histories(has_forecasts)[0])["id1"], []
    for step in range(DAY.start + 1, DAY.stop):
        known = slice(step + 1)
        after = sold_mw(changed(has_forecasts, step - 1, ["id1_price"], known))["id1"]
        np.testing.assert_array_equal(after[known], before[known])
        earlier = sold_mw(changed(has_forecasts, step - 2, ["id1_price"], known))["id1"]
        moved_mw.append(abs(earlier[step] - before[step]))
    assert max(moved_mw) > 1


@pytest.mark.thorough
@pytest.mark.parametrize(("index", "hours"), [("id1", 1), ("id3", 3)])
def test_an_order_for_several_steps_knows_no_later_generation_than_its_first(index, hours):
    market = dataclasses.replace(NORDIC, intraday=[index], settlement_minutes=60)
    history = without_forecasts(full_history("2024-05-06", 2, step_minutes=15))
    history = dataclasses.replace(history, **{f"{index}_market_mw": None, "export_limit_mw": None})
    before, moved_mw = sold_mw(history, market)[index], []

    def with_calm_from(step):
        wind = np.where(np.arange(len(history)) < step, history.wind, 0)
        return sold_mw(dataclasses.replace(history, wind=wind), market)[index]

    for start in range(120, 192, 8):
        assert with_calm_from(start - 4 * hours)[start] == before[start]
        moved_mw.append(abs(with_calm_from(start - 4 * hours - 1)[start] - before[start]))
    assert max(moved_mw) > 1


def test_the_morning_knows_nothing_of_the_last_auction():
    history, other = histories(False)
    price = np.where(np.arange(len(history)) < DAY.start, history.ida3_price, other.ida3_price)
    before, after = sold_mw(history), sold_mw(dataclasses.replace(history, ida3_price=price))
    for name in ("id1", "export"):
        np.testing.assert_array_equal(before[name][: DAY.start + 12], after[name][: DAY.start + 12])
    assert np.abs(before["id1"] - after["id1"])[DAY].max() > 1


def test_no_decision_reads_an_index():
    """Where nothing can clear against it, it changes nothing, not even days later."""
    history, other = histories(False)
    is_closed = np.arange(len(history)) < DAY.start
    history = dataclasses.replace(history, id1_market_mw=np.where(is_closed, 0.0, 100))

    def with_other_index(where):
        index = np.where(where, other.id1_price, history.id1_price)
        return sold_mw(dataclasses.replace(history, id1_price=index, id3_price=other.id3_price))

    np.testing.assert_equal(with_other_index(is_closed), sold_mw(history))
    assert np.abs(with_other_index(~is_closed)["id1"] - sold_mw(history)["id1"]).max() > 1


def test_the_controller_knows_no_imbalance_price_of_the_last_two_hours():
    history, other = histories(False)
    before, moved_mw = sold_mw(history, NORDIC)["export"], []
    names = ("up_price", "down_price", "imbalance_price")

    def export_mw(step, first_changed):
        later = changed_after(history, other, NORDIC, step + 1)
        is_new = np.arange(len(history)) >= first_changed
        prices = {k: np.where(is_new, getattr(other, k), getattr(history, k)) for k in names}
        return sold_mw(dataclasses.replace(later, **prices), NORDIC)["export"]

    for step in range(DAY.start, DAY.stop):
        np.testing.assert_array_equal(export_mw(step, step - 1)[: step + 1], before[: step + 1])
        moved_mw.append(abs(export_mw(step, 0)[step] - before[step]))
    assert max(moved_mw) > 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("name", [k for k in SERIES if k.startswith("id") and k[:3] != "id3"])
def test_every_intraday_series_reaches_the_result(name):
    history, other = histories(True)
    new = sold_mw(dataclasses.replace(history, **{name: getattr(other, name)}))
    market = name.split("_")[0]
    assert np.abs(new[market] - sold_mw(history)[market]).max() > 1
