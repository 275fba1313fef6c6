"""A history, whose fields are the table of series: readers, studies and forecasters follow it."""

import dataclasses
import datetime as dt
from collections.abc import Collection, Iterable

import numpy as np

from hppjax.core.errors import InputError
from hppjax.core.parameters import (
    Numbers,
    as_floats,
    is_traced,
    pytree,
    static,
)
from hppjax.data import fallbacks
from hppjax.data.series import Declared, Known, Quantity, series
from hppjax.market.calendar import check_minutes, utc_times
from hppjax.market.rules import Market


@pytree
class History:
    """Evenly spaced series, each of shape `(steps,)`. `hppjax.read_history` makes one from a file.

    Prices and fees are per MWh. Generation is a share of installed capacity, so a plant can be
    resized. Only `spot_price` is required. docs/data.md says what each series holds, when it
    becomes known, and what stands in for it.

    Attributes:
        start: When the first step starts. It needs a time zone, and is kept in UTC.
        step_minutes: 1, 5, 15, 30 or 60.
        notices: What was assumed, dropped or filled in making it.
    """

    start: dt.datetime = static()
    step_minutes: int = static()
    spot_price: Numbers = series(
        Quantity.PRICE, Known.AFTER_THE_AUCTION, default=dataclasses.MISSING
    )
    wind: Numbers = series(Quantity.GENERATION, Known.ON_DELIVERY, fallback=fallbacks.NO_WIND)
    spot_price_forecast: Numbers = series(
        Quantity.PRICE,
        Known.AT_GATE_CLOSURE,
        forecasts="spot_price",
        fallback=fallbacks.YESTERDAYS_PRICES,
    )
    up_price: Numbers = series(
        Quantity.PRICE, Known.ON_DELIVERY, follows="spot_price", fallback=fallbacks.ABOVE_SPOT
    )
    down_price: Numbers = series(
        Quantity.PRICE, Known.ON_DELIVERY, follows="spot_price", fallback=fallbacks.BELOW_SPOT
    )
    imbalance_price: Numbers = series(
        Quantity.PRICE, Known.ON_DELIVERY, follows="spot_price", fallback=fallbacks.REGULATION_PRICE
    )
    regulation_price_forecast: Numbers = series(
        Quantity.PRICE,
        Known.AT_MIDNIGHT,
        forecasts="balancing_price",
        follows="spot_price",
        fallback=fallbacks.YESTERDAYS_PREMIUM,
    )
    wind_forecast: Numbers = series(
        Quantity.GENERATION, Known.AT_GATE_CLOSURE, forecasts="wind", fallback=fallbacks.FADING_WIND
    )
    wind_hour_ahead: Numbers = series(
        Quantity.GENERATION, Known.AN_HOUR_AHEAD, forecasts="wind", fallback=fallbacks.LATEST_WIND
    )
    solar: Numbers = series(Quantity.GENERATION, Known.ON_DELIVERY)
    solar_forecast: Numbers = series(
        Quantity.GENERATION,
        Known.AT_GATE_CLOSURE,
        forecasts="solar",
        fallback=fallbacks.YESTERDAYS_SOLAR,
    )
    export_limit_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    import_limit_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    battery_availability: Numbers = series(Quantity.SHARE, Known.AT_GATE_CLOSURE)
    import_fee: Numbers = series(Quantity.FEE, Known.AT_GATE_CLOSURE)
    export_fee: Numbers = series(Quantity.FEE, Known.AT_GATE_CLOSURE)
    ida1_price: Numbers = series(Quantity.PRICE, Known.AFTER_IDA1, follows="spot_price")
    ida1_price_forecast: Numbers = series(
        Quantity.PRICE, Known.AFTER_THE_AUCTION, forecasts="ida1_price"
    )
    ida1_market_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    ida2_price: Numbers = series(Quantity.PRICE, Known.AFTER_IDA2, follows="spot_price")
    ida2_price_forecast: Numbers = series(Quantity.PRICE, Known.AFTER_IDA1, forecasts="ida2_price")
    ida2_market_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    ida3_price: Numbers = series(Quantity.PRICE, Known.AFTER_IDA3, follows="spot_price")
    ida3_price_forecast: Numbers = series(Quantity.PRICE, Known.AFTER_IDA2, forecasts="ida3_price")
    ida3_market_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    id3_price: Numbers = series(Quantity.PRICE, Known.AFTERWARDS, follows="spot_price")
    id3_price_forecast: Numbers = series(Quantity.PRICE, Known.AFTER_IDA2, forecasts="id3_price")
    id3_market_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    id1_price: Numbers = series(Quantity.PRICE, Known.AFTERWARDS, follows="spot_price")
    id1_price_forecast: Numbers = series(Quantity.PRICE, Known.AFTER_IDA2, forecasts="id1_price")
    id1_market_mw: Numbers = series(Quantity.POWER, Known.AT_GATE_CLOSURE)
    notices: tuple[str, ...] = static(default=())

    def __post_init__(self) -> None:
        vars(self).update(
            start=_utc_start(self.start),
            step_minutes=check_minutes("step_minutes", self.step_minutes),
            notices=tuple(self.notices),
        )
        for name in SERIES:
            if getattr(self, name) is not None or name in REQUIRED_SERIES:
                vars(self)[name] = as_floats(name, getattr(self, name), "a series of numbers")
                self._check(name)
        for name in columns_of(self):
            if (other := SERIES[name].follows) and getattr(self, other) is None:
                raise InputError(f"There is a {name} but no {other}. Add {other}, or drop both.")

    def __len__(self) -> int:
        return len(self.spot_price)

    def __repr__(self) -> str:
        return (
            f"History({len(self):,} steps of {self.step_minutes} min from "
            f"{self.start:%Y-%m-%d %H:%M} UTC: {', '.join(columns_of(self))})"
        )

    @property
    def time(self) -> np.ndarray:
        """The start of each step, as `datetime64` in UTC."""
        return utc_times(self.start, self.step_minutes, len(self))

    def _check(self, name: str) -> None:
        values = getattr(self, name)
        if np.ndim(values) != 1 or not len(values):
            raise InputError(f"{name} has shape {np.shape(values)}, but must be one series.")
        if len(values) != len(self):
            raise InputError(
                f"spot_price has {len(self)} values but {name} has {len(values)}. All series of "
                "a history share their steps: bring them to one length."
            )
        if is_traced(values):
            return
        values = np.asarray(values)
        wrong = SERIES[name].allowed.first_outside(values)
        if wrong is not None:
            time = self.start + wrong[0] * dt.timedelta(minutes=self.step_minutes)
            raise InputError(
                f"{name} is {values[wrong]:g} at {time:%Y-%m-%d %H:%M} UTC (step {wrong[0]}), but "
                f"must be {SERIES[name].allowed.expected}."
            )


SERIES: dict[str, Declared] = {
    field.name: field.metadata["series"]
    for field in dataclasses.fields(History)
    if "series" in field.metadata
}
REQUIRED_SERIES = ("spot_price",)
GENERATORS = tuple(
    name
    for name, declared in SERIES.items()
    if declared.quantity is Quantity.GENERATION and not declared.forecasts
)
# Made by each scenario as it goes, and only for a strategy that plans during the day.
INTRADAY_FORECASTS = frozenset(
    name for name, declared in SERIES.items() if declared.fallback and not declared.fallback.make
)


def left_behind(history: History, replaced: Collection[str]) -> dict[str, str]:
    """For each replaced series, the columns that belong with it but stay as they were."""
    kept = [name for name in columns_of(history) if name not in replaced]
    found = {
        k: [name for name in kept if SERIES[name].follows == k] for k in SERIES if k in replaced
    }
    return {name: ", ".join(others) for name, others in found.items() if others}


def fallback_notices(names: Iterable[str], given: Collection[str], market: Market) -> list[str]:
    """For those of `names` that are not `given`. Forecasts come first."""
    notices = []
    for name in sorted(names, key=lambda name: (SERIES[name].known, list(SERIES).index(name))):
        *_, follows, fallback = SERIES[name]
        is_made = name not in given and (follows is None or follows in given)
        if is_made and fallback and (words := fallback.notice(given, market)):
            notices.append(f"No {name}: {words}")
    return notices


def columns_of(history: History) -> dict[str, Numbers]:
    return {name: getattr(history, name) for name in SERIES if getattr(history, name) is not None}


def _utc_start(start: object) -> dt.datetime:
    try:
        time = dt.datetime.fromisoformat(start) if isinstance(start, str) else start
    except ValueError:
        time = None
    if not isinstance(time, dt.datetime) or time.utcoffset() is None:
        raise InputError(
            f"start is {start!r}, but must be a time with its zone, such as '2021-01-01T00:00Z'."
        )
    return dt.datetime.fromtimestamp(time.timestamp(), dt.UTC)
