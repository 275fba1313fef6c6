"""Zones take the rules of the data's dates, and fixed rules say when they did not hold."""

import dataclasses
import datetime as dt

import jax
import pytest

import hppjax as hpp
from hppjax.market.calendar import calendar_of_dates
from hppjax.market.in_force import in_force, rule_notices
from hppjax.market.zones import ZONES
from hppjax.strategies import NoBattery
from tests.histories import NORDIC, random_history, zhu_plant


def days(first, last):
    return calendar_of_dates(*map(dt.date.fromisoformat, (first, last)), "UTC", 60)


def rules_of(market, first, last):
    own = in_force(market, days(first, last))
    return own.bid_minutes, own.settlement_minutes, own.imbalance_pricing, own.imbalance_fee


@pytest.mark.parametrize(
    ("zone", "first", "last", "rules", "crossed"),
    [
        ("dk1", "2016-01-01", "2016-12-31", (60, 60, "two-price", 0), []),
        ("dk1", "2021-01-01", "2021-10-31", (60, 60, "two-price", 0), []),
        ("dk1", "2021-01-01", "2021-12-31", (60, 60, "two-price", 0), ["2021-11-01"]),
        ("dk2", "2021-11-01", "2021-11-01", (60, 60, "single-price", 0), []),
        ("dk2", "2023-01-01", "2024-12-31", (60, 15, "single-price", 0), ["2023-05-22"]),
        ("dk2", "2025-10-01", "2026-01-01", (15, 15, "single-price", 0), []),
        ("se", "2020-01-01", "2020-12-31", (60, 60, "two-price", 0), []),
        ("fi", "2024-01-01", "2024-12-31", (60, 15, "single-price", 1.15), []),
        ("de", "2025-09-01", "2025-12-31", (15, 15, "single-price", 0), ["2025-10-01"]),
        ("gb-day-ahead", "2024-01-01", "2024-12-31", (60, 30, "single-price", 0), []),
        ("ercot", "2023-07-01", "2023-07-31", (60, 15, "single-price", 0), []),
    ],
)
def test_a_zone_takes_the_rules_of_most_of_its_days(zone, first, last, rules, crossed):
    market = hpp.Market.preset(zone)
    assert rules_of(market, first, last) == rules
    which, *others = rule_notices(market, days(first, last), is_real_data=True)
    assert f"{rules[0]}-minute bids, {rules[1]}-minute settlement, {rules[2]}" in which
    assert [notice.split()[3].rstrip(",") for notice in others] == crossed


def test_only_germany_forbids_an_imbalance_on_purpose():
    assert [zone for zone in ZONES if not hpp.Market.preset(zone).deliberate_imbalance] == ["de"]


def test_a_users_own_rules_stay():
    span = "2016-01-01", "2016-12-31"
    chosen = hpp.Market.preset("se", bid_minutes=15, imbalance_fee=1.15)
    assert rules_of(chosen, *span) == (15, 15, "two-price", 1.15)
    assert rules_of(hpp.Market.preset("dk1", settlement_minutes=60), *span)[:2] == (60, 60)
    replaced = dataclasses.replace(hpp.Market.preset("se"), bid_minutes=30, imbalance_fee=2)
    assert rules_of(replaced, *span) == (30, 30, "two-price", 2)
    assert jax.jit(lambda market: rules_of(market, *span)[-1])(hpp.Market.preset("se")) == 0


def test_a_backtest_runs_under_those_rules_and_says_so():
    history = random_history("2020-10-23")
    zoned, fixed = (
        hpp.backtest(zhu_plant(), market, NoBattery(), history)
        for market in (hpp.Market.preset("dk1"), NORDIC)
    )
    assert zoned.profit == fixed.profit
    assert (len(zoned.notices), fixed.notices) == (1, ())
    assert zoned.notices[0].startswith("The rules of dk1 for 2020-10-23 to 2020-10-27: 60-minute")


@pytest.mark.parametrize(
    ("preset", "first_day", "words"),
    [
        ("nordic-two-price", "2021-10-28", "two-price rule ended on 2021-10-31"),
        ("nordic-single-price", "2020-10-23", "single price began on 2021-11-01"),
        ("nordic-single-price", "2025-10-24", "by the quarter hour since 2025-10-01"),
        ("nordic-15min", "2024-10-25", "Quarter-hour bids began on 2025-10-01"),
    ],
)
def test_fixed_rules_say_when_the_data_is_from_outside_their_time(preset, first_day, words):
    market, history = hpp.Market.preset(preset), random_history(first_day)
    (notice,) = hpp.backtest(zhu_plant(), market, NoBattery(), history).notices
    assert words in notice
