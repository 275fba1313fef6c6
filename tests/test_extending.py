"""A user's own bidder, controller, settlement rule and scenarios."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import hppjax as hpp
from hppjax.scenarios import Arrays, sample
from hppjax.strategies import BalanceOnly, Custom, DayAhead, NoBattery
from tests.histories import NORDIC, local_times, random_history, zhu_plant

HISTORY = random_history()


def backtest(strategy, scenarios=HISTORY, market=NORDIC, **options):
    return hpp.backtest(zhu_plant(), market, strategy, scenarios, exact=False, **options)


def bid_a_share(forecasts, usual, share):
    return usual._replace(bid_mw=share * forecasts.generation_mw, battery_mw=0, curtailed_mw=0)


def stay_idle(present, usual):
    return usual._replace(battery_mw=0)


def test_with_nothing_changed_it_is_day_ahead():
    same = Custom(bidder=lambda _, usual: usual, controller=lambda _, usual: usual, end_soc=0.5)
    np.testing.assert_allclose(backtest(same).profit, backtest(DayAhead(end_soc=0.5)).profit, 1e-12)


@pytest.mark.thorough
def test_own_parts_can_rebuild_the_base_case_and_their_numbers_batch_and_differentiate(
    compilations,
):
    def profit(share):
        return backtest(
            Custom(bidder=Partial(bid_a_share, share=share), controller=stay_idle)
        ).profit

    low, high, whole = profit(np.array([0.5 - 1e-6, 0.5 + 1e-6, 1]))
    np.testing.assert_allclose(whole, backtest(NoBattery()).profit, rtol=1e-12)
    compilations.clear()
    others = profit(np.array([0.1, 0.2, 0.3]))
    assert not compilations
    assert not np.allclose(others[0], low)
    np.testing.assert_allclose(jax.grad(lambda v: profit(v)[0])(0.5), (high - low) / 2e-6, 1e-6)


def test_the_plant_keeps_its_limits_whatever_they_ask():
    greedy = Custom(
        bidder=lambda _, usual: usual._replace(bid_mw=1e6),
        controller=lambda now, usual: usual._replace(
            battery_mw=1e6 * (now.spot_price - 40), curtailed_mw=-5
        ),
    )
    trace = backtest(greedy, trace=[0]).trace
    assert np.all(trace.bid_mw == 100)
    assert trace.export_mw.min() >= -1e-12 and trace.export_mw.max() <= 100
    assert trace.stored_mwh.min() == pytest.approx(12) and trace.stored_mwh.max() == pytest.approx(
        60
    )


def test_a_settlement_rule_against_a_sum_by_hand():
    def tariff(metered, usual, price):
        return usual._replace(
            spot_revenue=price * metered.delivered_mwh, imbalance_revenue=0, penalty_cost=2
        )

    market = dataclasses.replace(NORDIC, settlement_rule=Partial(tariff, price=np.array([50, 70])))
    result = backtest(NoBattery(), market=market)
    delivered_mwh = np.minimum(120 * HISTORY.wind, 100).sum()
    # The penalty is for each real hour, and not for the padding of the shorter days.
    np.testing.assert_allclose(result.profit[:, 0], np.array([50, 70]) * delivered_mwh - 2 * 121)


def drift(lot, usual):
    level = usual.state + jax.random.normal(lot.key)
    return usual._replace(
        spot_price=level + lot.clock_hour / 1000,
        wind=jax.random.uniform(lot.scenario_key),
        state=level,
    )


def test_a_drawn_scenario_depends_on_its_number_alone_and_carries_its_state():
    def model(count):
        return hpp.scenarios.Custom(HISTORY, count, seed=3, draw=drift, initial_state=1000.0)

    third, profits = sample(model(3), NORDIC, 2), backtest(BalanceOnly(), model(5)).profit
    assert float(profits[2]) == pytest.approx(
        backtest(BalanceOnly(), third).profit.item(), rel=1e-12
    )
    assert len(set(profits.tolist())) == 5
    assert np.ptp(third.wind) == 0
    levels = third.spot_price - np.array([time.hour for time in local_times(third)]) / 1000
    assert len(np.unique(levels.round(9))) == 5
    assert np.abs(levels - 1000).max() < 10


@pytest.mark.parametrize(
    "run",
    [
        lambda: backtest(Custom(controller=lambda _, usual: usual._replace(battery_mw=jnp.nan))),
        lambda: backtest(Custom(bidder=lambda _, usual: usual._replace(curtailed_mw=jnp.nan))),
        lambda: backtest(
            NoBattery(), hpp.scenarios.Custom(HISTORY, 1, draw=lambda _, u: u._replace(wind=30))
        ),
    ],
)
def test_a_wrong_number_from_a_function_is_a_status(run):
    result = run()
    assert result.status == hpp.Status.NOT_FINITE
    assert np.isnan(result.delivered_mwh).all()


def test_each_row_of_arrays_runs_as_its_own_history_would():
    bare = dataclasses.replace(HISTORY, wind_forecast=None)  # so that each row makes its own
    rows = [random_history(seed=seed) for seed in (1, 2, 3)]
    series = {
        name: np.stack([getattr(row, name) for row in rows]) for name in ("wind", "spot_price")
    }
    result = backtest(BalanceOnly(), Arrays(bare, series), chunk_size=2)
    for profit, row in zip(result.profit, rows, strict=True):
        own = dataclasses.replace(bare, wind=row.wind, spot_price=row.spot_price)
        assert float(profit) == pytest.approx(backtest(BalanceOnly(), own).profit.item(), rel=1e-12)
    assert "do not follow it: spot_price_forecast, up_price" in result.notices[-1]
    notices = sample(Arrays(HISTORY, {"wind": series["wind"]}), NORDIC).notices
    assert notices == ("wind differs by scenario, but these do not follow it: wind_forecast.",)


def test_steps_that_only_fill_up_a_day_do_not_count():
    def at_the_mean(lot, usual, table):
        mean = jnp.average(usual.spot_price, weights=lot.hours) + table[usual.state]
        return usual._replace(spot_price=mean, wind=usual.wind / lot.hours, state=1 - usual.state)

    draw = Partial(at_the_mean, table=np.array([0.0, 100.0]))
    scenarios = hpp.scenarios.Custom(HISTORY, 1, draw=draw, initial_state=0)
    expected = HISTORY.spot_price[:48].reshape(2, 24).mean(axis=1) + np.array([0, 100])
    np.testing.assert_allclose(sample(scenarios, NORDIC).spot_price[[0, 24]], expected)
    by_hour = Custom(
        bidder=lambda f, usual: usual._replace(bid_mw=usual.bid_mw * f.hours / f.hours)
    )
    assert backtest(by_hour, scenarios).status == hpp.Status.OPTIMAL


def test_sizing_refuses_wrong_fresh_scenarios_before_it_searches(monkeypatch):
    monkeypatch.setattr("hppjax.sizing.size.Objective", None)
    study = zhu_plant(solar_mw=9), NORDIC, BalanceOnly(), HISTORY, hpp.finance.Costs()
    dark = dataclasses.replace(HISTORY, solar=None, solar_forecast=None)
    with pytest.raises(hpp.InputError, match="fresh_scenarios: The plant has solar_mw"):
        hpp.size(*study, {"power_mw": (1, 9)}, fresh_scenarios=dark)


WINDS = np.full((2, len(HISTORY)), 0.5)
BAD = [
    (lambda: Custom(bidder="mine"), "bidder must be a function"),
    (lambda: Custom(bidder=Partial(bid_a_share, share=np.nan)), "A number of bidder is nan"),
    (lambda: backtest(Custom(bidder=lambda f, u: f.spot_price)), r"usual._replace\(bid_mw"),
    (
        lambda: backtest(Custom(bidder=lambda f, u: u._replace(bid_mw=jnp.ones(24)))),
        r"bid_mw of bidder has the shape \(24,\).*\(25,\)",
    ),
    (lambda: hpp.Market.preset("gb", settlement_rule=3), "settlement_rule must be a function"),
    (lambda: hpp.scenarios.Custom(HISTORY, draw=drift, initial_state="a"), "initial_state is 'a'"),
    (lambda: hpp.scenarios.Custom(HISTORY), "draw is missing"),
    (lambda: Arrays(HISTORY, {"winds": WINDS}), "Did you mean 'wind'"),
    (lambda: Arrays(HISTORY, {"wind": WINDS.T}), "the history's 121 steps"),
    (lambda: Arrays(HISTORY, {"wind": WINDS[0]}), "a row for every scenario"),
    (lambda: Arrays(HISTORY, {"wind": WINDS, "spot_price": WINDS[:1]}), "a row for every scenario"),
    (lambda: Arrays(HISTORY, {}), "one or more arrays"),
    (lambda: Arrays(HISTORY, {"wind": 120 * WINDS}), r"wind\[0, 0\] is 60, but must be a share"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_a_wrong_part_is_named(call, message):
    with pytest.raises(hpp.InputError, match=message):
        call()
