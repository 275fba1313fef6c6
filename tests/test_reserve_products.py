"""Reserve products: those of the zones, a user's own, and what is refused."""

import dataclasses
import datetime as dt

import jax.numpy as jnp
import numpy as np
import pytest

import hppjax as hpp
from hppjax.market.calendar import calendar_of_dates
from hppjax.market.in_force import in_force
from hppjax.market.reserves import SIGNAL, activation_spread, called_share, gates_of
from hppjax.strategies import DayAhead, Trader
from tests.histories import random_history
from tests.reserves import NEEDS, with_prices

PLANT = hpp.Plant(120, 100, hpp.Battery(20, 40))


def product(zone, name):
    return hpp.Market.preset(zone, reserves=[name]).reserves[0]


@pytest.mark.parametrize(
    ("zone", "name", "needs", "block_hours"),
    [
        ("dk2", "fcr_n", (1.34, 1.34, 1, 1), 1),
        ("se", "fcr_d_up", (1, 0.2, 1 / 3, 0), 1),
        ("fi", "fcr_d_down", (0.2, 1, 0, 1 / 3), 1),
        ("dk2", "mfrr_down", (0, 1, 0, 1), 1),
        ("dk1", "fcr", (1.25, 1.25, 0.5, 0.5), 4),
        ("de", "afrr_up", (1, 0, 1, 0), 4),
        ("gb-day-ahead", "dcl", (1, 0.1, 0.25, 0), 4),
        ("gb-day-ahead", "drh", (0.4, 1, 0, 1), 4),
        ("ercot", "nonspin", (1, 0, 4, 0), 1),
    ],
)
def test_a_zone_has_its_products(zone, name, needs, block_hours):
    own = product(zone, name)
    assert (tuple(getattr(own, need) for need in NEEDS), own.block_hours) == (needs, block_hours)
    assert own.market_share > 0 < own.up_activation + own.down_activation


def test_a_dictionary_changes_a_zones_product_unless_it_restates_its_needs():
    changed = product("dk2", {"name": "fcr_n", "market_share": 0.5})
    assert changed == dataclasses.replace(product("dk2", "fcr_n"), market_share=0.5)
    shorter = product("dk2", {"name": "fcr_d_up", "up_hours": 0.25})
    assert shorter == dataclasses.replace(product("dk2", "fcr_d_up"), up_hours=0.25)
    whole = {"name": "afrr_up", "up_power": 1, "up_hours": 2}
    assert product("dk2", whole) == hpp.ReserveProduct(**whole)


def test_ercots_hours_follow_the_dates_unless_a_user_chose_them():
    reserves = ["rrs", "ecrs", "nonspin", hpp.ReserveProduct("reg_up", 1, 0, 1)]
    market = hpp.Market.preset("ercot", reserves=reserves)
    for year, hours in ((2023, [1, 2, 4, 1]), (2026, [0.5, 1, 4, 1])):
        days = calendar_of_dates(dt.date(year, 7, 1), dt.date(year, 7, 2), market.timezone, 60)
        assert [own.up_hours for own in in_force(market, days).reserves] == hours


def test_gates_come_in_their_real_order():
    def order(zone, names):
        market = hpp.Market.preset(zone, reserves=names)
        return [gate[1:3] for gate in gates_of(market.reserves, market.gate_closure_hour)]

    german = order("de", ["mfrr_up", "afrr_up", "afrr_down", "fcr"])
    assert german == [(("fcr",), False), (("afrr_up", "afrr_down"), False), (("mfrr_up",), False)]
    assert order("gb-day-ahead", ["dcl", "dch"]) == [(("dcl", "dch"), True)]
    assert order("ercot", ["rrs"]) == [(("rrs",), False)]


@pytest.mark.parametrize(("up", "down"), [(0.1, 0.1), (0.2, 0.0), (0.0, 0.003), (0.7, 0.0)])
def test_drawn_calls_have_the_products_mean_and_never_exceed_what_was_sold(up, down):
    own = hpp.ReserveProduct("own", 1, 1, up_activation=[up], down_activation=[down])
    share = np.asarray(called_share(own, {SIGNAL: jnp.linspace(-1, 1, 100_001)[None]}))
    means = [np.maximum(sign * share, 0).mean() for sign in (1, -1)]
    np.testing.assert_allclose(means, [up, down], rtol=1e-3)
    assert np.abs(share).max() <= 1
    assert up > 0.25 or share.std() == pytest.approx(float(activation_spread(up, down)), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs nothing, so it would pay without limit"),
        ({"up_power": [1, 0]}, "needs nothing"),
        ({"up_power": 1, "block_hours": 5}, "whole blocks must fill a day"),
        ({"up_power": 1, "block_hours": 0}, "whole blocks must fill a day"),
        ({"up_power": 1, "block_hours": 168}, "whole blocks must fill a day"),
        ({"up_power": 1, "block_hours": "4h"}, "whole blocks must fill a day"),
        ({"up_power": 1, "gate_hour": 730}, "Write 07:30 as 7.5"),
        ({"up_power": 1, "up_activation": 0.9, "down_activation": 0.9}, "may not exceed"),
        ({"up_power": -1}, "up_power is -1"),
        ({"up_power": 1, "market_share": 10}, "write 50% as 0.5"),
        ({"up_power": 1, "activation_price": "paid"}, "regulation"),
    ],
)
def test_a_bad_product_is_refused(arguments, words):
    with pytest.raises(hpp.InputError, match=words):
        hpp.ReserveProduct(**{"name": "own"} | arguments)


@pytest.mark.parametrize(
    ("preset", "reserves", "words"),
    [
        ("dk2", "fcr_n", "a list"),
        ("dk2", ["fcr_m"], "Did you mean 'fcr_n'"),
        ("dk2", [{"name": "fcrn", "market_share": 0.05}], "Did you mean 'fcr_n'"),
        ("dk2", ["fcr_n", "fcr_n"], "twice"),
        ("dk2", ["dcl"], "gb-day-ahead"),
        ("nordic-15min", ["fcr_n"], "'dk2' or 'se' or 'fi'"),
        ("real-time", ["own"], "Declare 'own'"),
        ("dk2", [{"name": "own", "block_hours": 4}], "needs nothing"),
        ("dk2", [{"name": "own", "up_pwer": 1}], "Did you mean 'up_power'"),
        ("dk2", [hpp.ReserveProduct("up", 1)], "unlike those of other prices"),
        ("dk2", [hpp.ReserveProduct("spot2", 1)], "unlike those of other prices"),
        ("dk2", [hpp.ReserveProduct("FCR-N", 1)], "lower-case"),
        ("dk2", [{"up_power": 1}], "'name' is missing"),
    ],
)
def test_a_bad_list_is_refused(preset, reserves, words):
    with pytest.raises(hpp.InputError, match=words):
        hpp.Market.preset(preset, reserves=reserves)


def test_a_product_with_no_price_column_is_refused():
    market = hpp.Market.preset("dk2", reserves=["fcr_n"])
    with pytest.raises(hpp.InputError, match=r"no fcr_n_price column.*\[data.fcr_n_price\]"):
        hpp.backtest(PLANT, market, Trader(), random_history())


def test_another_strategy_sells_none_and_says_so():
    market = hpp.Market.preset("dk2", reserves=["fcr_n"])
    history = with_prices(random_history(), market)
    result = hpp.backtest(PLANT, market, DayAhead(), history)
    unnamed = hpp.backtest(PLANT, hpp.Market.preset("dk2"), DayAhead(), history)
    assert "Not used, as the market names no such reserves: fcr_n_price." in unnamed.notices
    assert "It sells no reserves. Only 'trader' does." in result.notices
    assert result.profit == unnamed.profit


@pytest.mark.parametrize("name", ["own", "reserve", "up1", "fast_down", "r", "sym"])
def test_any_name_that_a_market_takes_names_a_historys_columns(name):
    history = with_prices(
        random_history(), hpp.Market.preset("dk2", reserves=[hpp.ReserveProduct(name, 1)])
    )
    assert list(history.reserve_series) == [f"{name}_price"]
