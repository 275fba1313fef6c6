"""A history cut into delivery days, completed, and played back as it happened."""

import dataclasses
import datetime as dt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.core.errors import check_type, whole_number
from hppjax.core.lanes import working_precision
from hppjax.core.parameters import pytree, static
from hppjax.data.history import COLUMNS, History, columns_of
from hppjax.data.persistence import Layout, before_gate, fading_persistence, latest_at_same_clock
from hppjax.market.calendar import Calendar, calendar_of_series
from hppjax.market.rules import Market
from hppjax.market.settlement import single_imbalance_price
from hppjax.scenarios.intraday import INTRADAY_FORECASTS
from hppjax.scenarios.randomness import checked_seed
from hppjax.scenarios.source import Date, Prepared, ScenarioModel, Series


@pytree
class AroundHistory(ScenarioModel):
    """What the models that start from a history have in common."""

    history: History = dataclasses.field()
    count: int = static(default=1000, kw_only=False)
    seed: int = static(default=0, kw_only=False)

    def __post_init__(self) -> None:
        check_type("history", self.history, History, "a History, as from hppjax.read_history")
        vars(self).update(count=whole_number("count", self.count, 1), seed=checked_seed(self.seed))


class Replay(NamedTuple):
    days: Series  # (days, slots)

    def start(self, scenario: Array) -> Array:
        return scenario

    def draw(self, scenario: Array, date: Date) -> tuple[Array, Series]:
        def row(table: Array) -> Array:
            return jnp.broadcast_to(table[date.number], (len(scenario), table.shape[1]))

        return scenario, jax.tree.map(row, self.days)


def prepare_replay(history: History, market: Market) -> Prepared:
    history = dataclasses.replace(history)  # checks one that `jax.tree.map` made
    calendar = calendar_of_series(
        history.start, history.step_minutes, len(history), market.timezone
    )
    first = (calendar.start - history.start) // dt.timedelta(minutes=history.step_minutes)
    columns = {name: v[first : first + calendar.steps] for name, v in columns_of(history).items()}
    indices = (calendar.position, calendar.position_by_clock, calendar.clock_step)
    days, is_valid = _complete_days(
        *working_precision((columns, market.gate_closure_hour)),
        Layout(*(index.astype(np.int32) for index in indices), calendar.is_real),  # type: ignore
        step_minutes=history.step_minutes,
        has_auction=market.bid_minutes is not None,
    )
    notices = (
        *history.notices,
        *_dropped_notices(first, len(history) - first - calendar.steps, calendar, market),
        *_completion_notices(set(columns), market),
    )
    has_solar, lacks = history.solar is not None, frozenset(INTRADAY_FORECASTS) - set(columns)
    return Prepared(Replay(days), calendar, 1, has_solar, is_valid, notices, True, lacks=lacks)


@jax.jit(static_argnames=("step_minutes", "has_auction"))
def _complete_days(
    columns: dict[str, Array],
    gate_closure_hour: Array,
    layout: Layout,
    *,
    step_minutes: int,
    has_auction: bool,
) -> tuple[Series, Array]:
    days: dict[str, Any] = {name: values[layout.position] for name, values in columns.items()}
    is_known = before_gate(layout.clock_step, step_minutes, gate_closure_hour)
    if "spot_price_forecast" not in days:
        # An auction publishes all of a day's prices the day before.
        price_is_known = is_known | has_auction
        days["spot_price_forecast"] = latest_at_same_clock(
            columns["spot_price"], layout, price_is_known
        )
    if "wind_forecast" not in days:
        days["wind_forecast"] = fading_persistence(
            columns["wind"], layout, is_known, step_minutes / 60
        )
    if "solar" in days and "solar_forecast" not in days:
        days["solar_forecast"] = latest_at_same_clock(columns["solar"], layout, is_known)
    spot = days["spot_price"]
    single = days.get("imbalance_price", spot)
    up = days.setdefault("up_price", jnp.where(single > spot, single, spot))
    down = days.setdefault("down_price", jnp.where(single < spot, single, spot))
    days.setdefault("imbalance_price", single_imbalance_price(spot, up, down))
    is_valid = jnp.stack([COLUMNS[name].holds(values).all() for name, values in columns.items()])
    return Series(*map(days.get, Series._fields)), is_valid.all()  # type: ignore[arg-type]


def _dropped_notices(before: int, after: int, calendar: Calendar, market: Market) -> list[str]:
    return [
        f"Dropped {steps * calendar.step_minutes / 60:g} h at the history's {end}: a partial day "
        f"in {market.timezone}."
        for end, steps in (("start", before), ("end", after))
        if steps
    ]


def _completion_notices(given: set[str], market: Market) -> list[str]:
    has_auction = market.bid_minutes is not None
    same_clock = "the latest value known at gate closure for the same clock time"
    forecasts = {
        "spot_price": "the day before's prices" if has_auction else same_clock,
        "wind": "the last value before gate closure, fading into the recent mean",
        "solar": same_clock,
    }
    notices = [
        f"No {name}_forecast: using {method} (zero on the first day, which has no past)."
        for name, method in forecasts.items()
        if name in given and f"{name}_forecast" not in given
    ]
    if not has_auction:
        return notices
    is_two_price = market.imbalance_pricing == "two-price"
    others = {"imbalance_price"} if is_two_price else {"up_price", "down_price"}
    for name in ("up_price", "down_price") if is_two_price else ("imbalance_price",):
        if name not in given and others & given:
            notices.append(f"No {name}: made from {' and '.join(sorted(others & given))}.")
        elif name not in given:
            notices.append(f"No {name}: using spot_price, which makes forecast errors free.")
    return notices
