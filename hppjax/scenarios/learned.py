"""Scenarios with what a forecaster learns from their past."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hppjax.core.errors import check_choice
from hppjax.core.parameters import pytree, replace_unchecked, static
from hppjax.data.history import GENERATORS, SERIES, History
from hppjax.data.learning import Learnt, Rules, learn
from hppjax.data.price_model import Evidence, learned_prices
from hppjax.market.intraday import sessions_of
from hppjax.market.product import Series
from hppjax.market.rules import Market, intervals_of, reserves_of
from hppjax.scenarios.arrays import Arrays
from hppjax.scenarios.replay import first_step, prepare_replay
from hppjax.scenarios.source import Date, Prepared, Sampler, ScenarioModel, dates_of

PRICE_FORECASTS = ("learned", "yesterday")
_NOTICE = (
    "No spot_price_forecast: using one that is learned from the days before each bid. It needs "
    "some weeks to become good, and is zero on the first day."
)
_SCENARIOS_AT_ONCE = 8


def with_price_forecast(
    scenarios: History | ScenarioModel, market: Market, method: str
) -> History | ScenarioModel:
    """A forecast that is given, or that a model makes itself, stays."""
    check_choice("price_forecast", method, PRICE_FORECASTS)
    if method == "yesterday":
        return scenarios
    history = getattr(scenarios, "history", scenarios)
    rows = dict(scenarios.series) if isinstance(scenarios, Arrays) else {}
    is_given = "spot_price_forecast" in rows or getattr(scenarios, "_makes_prices", False)
    if is_given or not isinstance(history, History) or history.spot_price_forecast is not None:
        return scenarios
    noted = replace_unchecked(history, notices=(*history.notices, _NOTICE))
    if rows:

        def of_rows(rows: dict[str, Any]) -> Array:
            return _forecast(dataclasses.replace(history, **rows), market)

        forecasts = lax.map(of_rows, rows, batch_size=_SCENARIOS_AT_ONCE)
        rows["spot_price_forecast"] = forecasts
        return replace_unchecked(scenarios, history=noted, series=rows)
    noted = replace_unchecked(noted, spot_price_forecast=_forecast(history, market))
    return noted if scenarios is history else replace_unchecked(scenarios, history=noted)


def _forecast(history: History, market: Market) -> Array:
    replay: Any = prepare_replay(history, market)
    calendar, first = replay.calendar, first_step(history, replay.calendar)
    days = {k: v for k, v in replay.sampler.days.items() if k.endswith("_forecast") and k in SERIES}
    days = {k: v for k, v in days.items() if k.removesuffix("_forecast") not in replay.lacks}
    day = np.arange(calendar.days)[:, None]
    clock_cells = (day * (24 * 60 // calendar.step_minutes) + calendar.clock_step)[calendar.is_real]
    # Steps outside of whole days are never read.
    step_cells = np.pad(clock_cells, (first, len(history) - first - calendar.steps))
    cells = np.flatnonzero(calendar.is_real)[calendar.position_by_clock], step_cells
    return _learned(
        days | {"spot_price": replay.sampler.days["spot_price"]},
        dates_of(calendar).weekday,
        *(own.astype(np.int32) for own in cells),
        delay_days=1 if market.bid_minutes else 2,
    )


@jax.jit(static_argnames="delay_days")
def _learned(
    days: Series, weekday: Array, clock_cells: Array, step_cells: Array, delay_days: int
) -> Array:
    tables = jax.tree.map(lambda table: table.ravel()[clock_cells], days)
    generation = tuple(tables[k] for name in GENERATORS if (k := f"{name}_forecast") in tables)
    evidence = Evidence(tables["spot_price_forecast"], generation, weekday)
    return learned_prices(evidence, tables["spot_price"], delay_days).ravel()[step_cells]


def with_learning(prepared: Prepared, market: Market) -> Prepared:
    intervals = intervals_of(market, prepared.calendar.step_minutes)
    rules = Rules(
        intervals.step_minutes,
        intervals.steps_per_settlement,
        has_auction=market.bid_minutes is not None,
        is_two_price=market.imbalance_pricing == "two-price",
        sessions=sessions_of(market.intraday),
        reserves=tuple(product.name for product in reserves_of(market)),
    )
    return prepared._replace(sampler=_Learning(prepared.sampler, rules))


@pytree
class _Learning:
    sampler: Sampler
    rules: Rules = static(kw_only=False)

    def start(self, scenario: Array) -> tuple[Any, Learnt]:
        return self.sampler.start(scenario), Learnt.nothing(len(scenario), self.rules)

    def draw(self, state: tuple[Any, Learnt], date: Date) -> tuple[tuple[Any, Learnt], Series]:
        inner, series = self.sampler.draw(state[0], date)
        learnt, series = learn(state[1], series, date.clock_step, date.is_real, self.rules)
        return (inner, learnt), series
