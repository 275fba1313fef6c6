"""Whole plans for the rest of a day, of which the engine only ever works out the start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hppjax as hpp
from hppjax.core.lanes import to_lanes, where_lanes
from hppjax.core.parameters import replace_unchecked
from hppjax.market.intervals import Intervals
from hppjax.optimise.chain import rolling
from hppjax.plant.dynamics import Storage
from hppjax.strategies import replanning
from hppjax.strategies.stages import Day
from tests.histories import NORDIC
from tests.reference.zhu import SequentialModel, Stage, days_of_run, knowledge

INTERVALS = 100  # of the longest day


class Comparison(NamedTuple):
    best: float
    reached: float
    bound: float  # on the difference, as the engine reports it
    day_revenue: float
    export_mw: np.ndarray  # planned, by settlement interval from the running one
    offer_mw: tuple  # for the next offer interval


def run_with_days(plant, strategy, scenarios):
    history = hpp.scenarios.sample(scenarios, NORDIC, intraday=True)
    result = hpp.backtest(plant, NORDIC, strategy, history, trace=[0])
    return days_of_run(plant, history, result.trace)


def sampled_stages(days, count, seed=0):
    """For each of `count` steps, its re-dispatch and the balancing plan of its hour."""
    rng = np.random.default_rng(seed)
    for number in np.sort(rng.integers(len(days), size=count)):
        day = days[number]
        step = int(rng.integers(len(day.spot)))
        yield day, Stage(step - step % day.per_offer, True)
        yield day, Stage(step, False)


def compare(plant, strategy, day, stage):
    """The MILP's optimum, and the objective of a copy that is held to the plan."""
    flows, offers, bound = whole_plan(plant, strategy, day, stage)
    offering = {"offers": strategy.balancing, "end_value": strategy.end_value}
    free, model = (SequentialModel(plant, day, **offering, binary=v) for v in (True, False))
    free.set_stage(stage)
    model.set_stage(stage)
    discharges = flows.battery_mw.repeat(day.per_settlement)[: len(day.spot)] > 0
    model.fix_modes(stage.step, discharges)

    first, intervals = stage.step // day.per_settlement, len(model.surplus)
    ahead = slice(first, intervals)
    first_free = knowledge(day, stage)[2]
    for columns, offer_mw in zip((model.up, model.down), offers, strict=True):
        model.fix(columns[first_free:], offer_mw[first_free : len(columns)] * strategy.balancing)
    levels = model.stored[day.per_settlement :: day.per_settlement][ahead], flows.stored_mwh[ahead]
    if day.per_settlement == 1:
        model.fix(*levels)
        model.fix(model.used[ahead], (flows.export_mw - flows.battery_mw)[ahead])
        reached = model.run()
    else:  # a plan for the mean wind may charge more than a calm step allows
        reached = model.run_near(*levels)
    revenue = np.abs(day.spot * day.bid_mw).sum() * day.hours
    next_offer = tuple(offer_mw[stage.step // day.per_offer + 1] for offer_mw in offers)
    return Comparison(free.run(), reached, bound, revenue, flows.export_mw[ahead], next_offer)


def whole_plan(plant, strategy, day, stage):
    def by_interval(series):
        means = series.reshape(-1, day.per_settlement).mean(axis=1)
        return np.pad(means, (0, INTERVALS - len(means)))[:, None]

    wind_mw, regulation_mw, first_free, built_up_mwh = knowledge(day, stage)
    hours = by_interval((np.arange(len(wind_mw)) >= stage.step) * day.hours * day.per_settlement)
    series = {
        "spot_price": day.spot,
        "balancing_price": day.expected_price,
        "wind": wind_mw / plant.wind_mw,
    }
    known = by_interval(day.bid_mw).T, hours.T, {k: by_interval(v).T for k, v in series.items()}
    moved_mw, running = by_interval(regulation_mw), stage.step // day.per_settlement
    moved_mw[running] -= built_up_mwh / hours[running]
    state = moved_mw, first_free, np.array([day.level_mwh[stage.step]])
    market = replace_unchecked(NORDIC, import_fee=None, export_fee=None)
    design = to_lanes((plant, market, strategy), ())
    return jax.tree.map(np.squeeze, jax.device_get(_plan(*design, known, *state)))


@jax.jit
def _plan(plant, market, strategy, known, moved_mw, first_free, stored_mwh):
    bid_mw, hours, series = known
    storage, intervals = Storage.of(plant.battery), Intervals(15, 4, 1)
    terms, day, _ = replanning.prepare(
        Day(plant, market, storage, intervals, bid_mw, hours, series, series),
        *(strategy.offer_minutes, strategy.balancing, strategy.end_value, strategy.end_soc),
    )
    is_bound = jnp.arange(len(day.premium)) < first_free
    expected = where_lanes(is_bound, day.bound, day.free)
    expected = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:INTERVALS], expected)
    expected, value = expected.moved(moved_mw), expected.ladder.marginal_values
    stretch, segments = terms.stretch(expected), terms.segments(expected)
    levels_mwh = rolling.own_levels(
        terms.storage, segments, jnp.arange(INTERVALS), value, day.end_levels(terms, value)
    )
    moves = rolling.best_moves(segments, levels_mwh, stored_mwh)
    flows = rolling.best_flows(terms.storage, stretch, *moves)
    padding = [(0, day.premium.shape[1]), (0, 0)]
    export_mw = jnp.pad(flows.export_mw, padding).reshape(day.premium.shape)
    made = jax.vmap(lambda n: replanning.least_offer(terms, day.at(n), export_mw[n]))(
        jnp.arange(len(export_mw))
    )
    return flows, made, rolling.most_gap(terms.storage, stretch)
