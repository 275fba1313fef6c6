"""The trader with reserves: headroom is held, money balances, and no offer sees a later price."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.data.history import columns_of
from hppjax.strategies import Trader
from tests.histories import local_times, random_history
from tests.look_ahead import without_forecasts
from tests.reserves import block_numbers, headroom, with_prices

thorough = pytest.mark.thorough
EARLY = hpp.ReserveProduct(
    "early", 1.3, 1.3, 0.6, 0.6, gate_hour=0.5, market_share=0.1, penalty_factor=2
)
LATE = hpp.ReserveProduct("late", 1, 0.2, 0.5, 0, block_hours=4, gate_hour=15)
QUIET = hpp.Market.preset("dk2", reserves=[EARLY, LATE], imbalance_fee=1, reserve_price_factor=0.9)
CALLED = dataclasses.replace(
    QUIET,
    reserves=[
        dataclasses.replace(
            EARLY, up_activation=0.1, down_activation=0.08, activation_price="regulation"
        ),
        dataclasses.replace(LATE, up_activation=0.05),
    ],
)
MARKETS = {
    "called": CALLED,
    "quiet": QUIET,
    "intraday": dataclasses.replace(CALLED, intraday=["ida1", "id1"], deliberate_imbalance=False),
    "no auction": dataclasses.replace(CALLED, bid_minutes=None, zone=None),
}
AUTUMN, SPRING = "2024-10-24", "2024-03-28"  # the fourth days have 25 and 23 hours
equal = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-6)
every_run = pytest.mark.parametrize(
    "run",
    [
        ("called", AUTUMN, 60, True, False),
        *(
            pytest.param(run, marks=thorough)
            for run in [
                ("called", SPRING, 15, False, False),
                ("called", SPRING, 60, True, True),
                ("quiet", SPRING, 60, True, False),
                ("quiet", AUTUMN, 15, False, False),
                ("quiet", AUTUMN, 60, True, True),
                ("intraday", AUTUMN, 15, True, False),
                ("intraday", AUTUMN, 60, True, True),
                ("no auction", AUTUMN, 30, True, False),
            ]
        ),
    ],
    ids=str,
)


def random_plants(curtailment=True, count=16):
    """The first has no wind and a free connection."""
    rng = np.random.default_rng(3)

    def sometimes_zero(high, first):
        return np.r_[first, (rng.uniform(0, high, count) * (rng.random(count) > 0.2))[1:]]

    battery = hpp.Battery(
        sometimes_zero(60, 20),
        sometimes_zero(150, 50),
        soc_min=sometimes_zero(0.3, 0.1),
        soc_max=1 - sometimes_zero(0.3, 0.1),
        charge_efficiency=1 - sometimes_zero(0.2, 0.05),
        discharge_efficiency=1 - sometimes_zero(0.2, 0.05),
        leakage_per_hour=sometimes_zero(0.005, 0),
        wear_cost=sometimes_zero(5, 2),
    )
    sizes = sometimes_zero(150, 0), sometimes_zero(120, 20)
    return hpp.Plant(*sizes, battery, import_mw=sometimes_zero(30, 20), curtailment=curtailment)


def history_for(market, first_day=AUTUMN, step_minutes=60, seed=0):
    history = with_prices(random_history(first_day, 6, step_minutes, seed), market, seed)
    rng = np.random.default_rng(seed)
    hourly_mw = np.maximum(rng.normal(150, 100, len(history) * step_minutes // 60), 0)
    prices = {f"{name}_price": history.spot_price + rng.normal(0, 9) for name in market.intraday}
    volume_mw = np.repeat(hourly_mw, 60 // step_minutes)
    return without_forecasts(dataclasses.replace(history, early_market_mw=volume_mw, **prices))


@functools.cache
def backtest_of(name, first_day, step_minutes, curtailment, foresight):
    market, plant = MARKETS[name], random_plants(curtailment)
    history = history_for(market, first_day, step_minutes)
    result = hpp.backtest(plant, market, Trader(foresight=foresight), history, trace=[0])
    assert np.all(result.status <= hpp.Status.FEASIBLE)
    plant = jax.tree.map(lambda leaf: np.broadcast_to(leaf, 16)[:, None, None], plant)
    return plant, market, history, jax.device_get(result)


def stored_before_mwh(plant, trace):
    before_mwh = np.roll(trace.stored_mwh, 1, axis=-1)
    before_mwh[..., :1] = plant.battery.soc_initial * plant.battery.energy_mwh
    return before_mwh


@every_run
def test_headroom_is_held_wherever_nothing_is_reported_missing(run):
    plant, market, _, result = backtest_of(*run)
    battery, trace, is_quiet = plant.battery, result.trace, run[0] == "quiet"
    up_mw, down_mw, up_mwh, down_mwh = headroom(market, trace)
    if not is_quiet:  # the rest of the power may then restore the charge
        up_mw, down_mw = sum(trace.reserve_mw.values()), trace.reserve_mw["early"]
    own_mw = trace.discharge_mw - trace.charge_mw - trace.activated_mw
    export_mw = trace.export_mw - trace.activated_mw
    rows = [
        (up_mw, battery.power_mw - own_mw),
        (up_mw, plant.export_mw - export_mw),
        (down_mw, battery.power_mw + own_mw),
        (down_mw, plant.import_mw + export_mw),
    ]
    for stored_mwh in (stored_before_mwh(plant, trace), trace.stored_mwh) * is_quiet:
        above_mwh = stored_mwh - battery.soc_min * battery.energy_mwh
        rows.append((up_mwh, above_mwh * battery.discharge_efficiency))
        room_mwh = battery.soc_max * battery.energy_mwh - stored_mwh
        rows.append((down_mwh, room_mwh / battery.charge_efficiency))
    is_held = np.all([(need <= free + 2e-3) | (need == 0) for need, free in rows], axis=0)
    is_missing = sum(trace.unavailable_reserve_mw.values()) > 0
    assert np.all(is_held | is_missing)
    assert result.details["reserve_hours"][0] > 80
    assert result.details["reserve_availability"][0] >= (1 if is_quiet else 0.97)
    assert result.details["reserve_availability"].mean() > 0.9


@every_run
def test_a_volume_holds_for_its_block_and_keeps_its_cap(run):
    _, market, history, result = backtest_of(*run)
    for product in market.reserves:
        block = block_numbers(local_times(history), product.block_hours)
        sold_mw = result.trace.reserve_mw[product.name]
        equal(sold_mw, sold_mw[..., np.searchsorted(block, block)], atol=1e-5)
        assert sold_mw.min() == 0 < sold_mw.max()
    excess_mw = result.trace.reserve_mw["early"] - 0.1 * history.early_market_mw
    assert excess_mw[..., history.early_market_mw > 0].max() == pytest.approx(0, abs=1e-5)
    assert excess_mw.max() < 1e-5


@every_run
def test_no_limit_is_exceeded_and_energy_balances(run):
    plant, _, history, result = backtest_of(*run)
    battery, trace, hours = plant.battery, result.trace, history.step_minutes / 60
    for low, value, high in [
        (-plant.import_mw, trace.export_mw, plant.export_mw),
        (-plant.import_mw - 1e-5, trace.bid_mw, plant.export_mw + 1e-5),
        (-battery.power_mw, trace.discharge_mw - trace.charge_mw, battery.power_mw),
        (0, trace.curtailed_mw, trace.generation_mw),
        (0, trace.stored_mwh, battery.soc_max * battery.energy_mwh),
    ]:
        assert np.all((low - 1e-9 <= value) & (value <= high + 1e-9))
    used_mw = trace.generation_mw - trace.curtailed_mw
    equal(trace.export_mw, used_mw + trace.discharge_mw - trace.charge_mw)
    kept_mwh = stored_before_mwh(plant, trace) * (1 - battery.leakage_per_hour) ** hours
    in_mw = trace.charge_mw * battery.charge_efficiency
    equal(
        trace.stored_mwh,
        kept_mwh + hours * (in_mw - trace.discharge_mw / battery.discharge_efficiency),
    )
    details = result.details
    traded_mwh = result.sold_mwh + details.get("intraday_sold_mwh", 0)
    activated_mwh = details["activated_up_mwh"] - details["activated_down_mwh"]
    equal(activated_mwh, hours * trace.activated_mw.sum(axis=-1))
    equal(
        result.delivered_mwh, traded_mwh + activated_mwh + result.surplus_mwh - result.shortage_mwh
    )
    assert (details["activated_up_mwh"].max() > 1) == (run[0] != "quiet")


@every_run
def test_money_balances(run):
    plant, market, history, result = backtest_of(*run)
    trace, details, hours = result.trace, result.details, history.step_minutes / 60
    capacity = penalty = 0
    for own in market.reserves:
        price = 0.9 * hours * getattr(history, f"{own.name}_price")
        missing_mw = trace.unavailable_reserve_mw[own.name]
        capacity += (price * trace.reserve_mw[own.name] - price.clip(0) * missing_mw).sum(axis=-1)
        penalty += own.penalty_factor * (abs(price) * missing_mw).sum(axis=-1)
    equal(result.reserve_revenue, capacity + details["activation_revenue"])
    equal(result.reserve_revenue, details["early_revenue"] + details["late_revenue"])
    equal(result.penalty_cost, penalty + result.surplus_mwh + result.shortage_mwh)
    throughput_mwh = hours * (trace.charge_mw + trace.discharge_mw)
    equal(result.degradation_cost, (plant.battery.wear_cost * throughput_mwh).sum(axis=-1))
    energy = result.spot_revenue + result.intraday_revenue + result.imbalance_revenue
    costs = result.penalty_cost + result.degradation_cost
    equal(result.profit, energy + result.reserve_revenue - costs)
    equal(result.profit, trace.daily_profit.sum(axis=-1))


@pytest.mark.parametrize(
    ("name", "gate", "published"),
    [("early", 73, ()), ("late", 88, ("spot_price", "early_price"))],
)
def test_an_offer_knows_nothing_after_its_gate(name, gate, published):
    """For the fifth day, which starts in step 97. `published` are its prices known at the gate."""
    history, other = history_for(CALLED), history_for(CALLED, seed=1)
    step, fifth = np.arange(len(history)), slice(97, 121)

    def sold_mw(known_steps, kept):
        """All outcomes change after so many steps, and all prices but some from the fifth day."""
        changes = {}
        for column, values in columns_of(history).items():
            first = known_steps
            if column in ("spot_price", "early_price", "late_price"):
                first = fifth.stop if column in kept else fifth.start
            first = fifth.stop if column == "early_market_mw" else first
            changes[column] = np.where(step >= first, getattr(other, column), values)
        changed = dataclasses.replace(history, **changes)
        result = hpp.backtest(random_plants(), CALLED, Trader(), changed, trace=[0])
        return np.asarray(result.trace.reserve_mw[name])[..., fifth]

    own = (*published, f"{name}_price")
    before = sold_mw(len(history), (*own, "spot_price", "early_price", "late_price"))
    np.testing.assert_array_equal(sold_mw(gate, own), before)
    # Its own price only decides whether each block's volume clears.
    repriced = sold_mw(gate, published)
    assert np.all((repriced == before) | (repriced * before == 0))
    assert np.any(repriced != before)
    # The controls: it does use what is known by then.
    assert np.abs(sold_mw(gate - 24, own) - before).max() > 0.1
    assert not published or np.abs(sold_mw(gate, own[1:]) - before).max() > 1


def test_the_energy_bid_leaves_the_reserves_sold_before_it_their_room():
    plant, _, _, result = backtest_of("called", AUTUMN, 60, True, False)
    trace = result.trace
    assert np.all(trace.bid_mw + trace.reserve_mw["early"] <= plant.export_mw + 1e-4)
    assert np.all(trace.reserve_mw["early"] - trace.bid_mw <= plant.import_mw + 1e-4)
