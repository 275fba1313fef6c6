"""A history: prices and generation as one flat UTC series."""

import dataclasses
import datetime as dt
from collections.abc import Collection

import numpy as np

from hppjax.core.errors import InputError
from hppjax.core.parameters import (
    PRICE,
    Numbers,
    Range,
    as_floats,
    is_traced,
    number,
    pytree,
    static,
)
from hppjax.market.calendar import check_minutes, utc_times

_OUTPUT = Range("a share of installed capacity, from 0 to 1 (divide MW by the capacity)", 0, 1)


@pytree
class History:
    """Evenly spaced series, each of shape `(steps,)`. `hppjax.read_history` makes one from a file.

    Prices are per MWh. Generation is a share of installed capacity, so a plant can be resized.
    Forecasts are those known at the day-ahead gate closure, with two exceptions:
    `regulation_price_forecast` is known when its day starts, and `wind_hour_ahead` an hour before
    its clock hour starts.

    Attributes:
        start: When the first step starts. It needs a time zone, and is kept in UTC.
        step_minutes: 1, 5, 15, 30 or 60.
        notices: What was assumed, dropped or filled in making it.
    """

    start: dt.datetime = static()
    step_minutes: int = static()
    spot_price: Numbers = number(PRICE)
    wind: Numbers = number(_OUTPUT)
    spot_price_forecast: Numbers | None = number(PRICE, default=None)
    up_price: Numbers | None = number(PRICE, default=None)
    down_price: Numbers | None = number(PRICE, default=None)
    imbalance_price: Numbers | None = number(PRICE, default=None)
    regulation_price_forecast: Numbers | None = number(PRICE, default=None)
    wind_forecast: Numbers | None = number(_OUTPUT, default=None)
    wind_hour_ahead: Numbers | None = number(_OUTPUT, default=None)
    solar: Numbers | None = number(_OUTPUT, default=None)
    solar_forecast: Numbers | None = number(_OUTPUT, default=None)
    notices: tuple[str, ...] = static(default=())

    def __post_init__(self) -> None:
        vars(self).update(
            start=_utc_start(self.start),
            step_minutes=check_minutes("step_minutes", self.step_minutes),
            notices=tuple(self.notices),
        )
        for name in COLUMNS:
            if getattr(self, name) is not None or name in REQUIRED_COLUMNS:
                vars(self)[name] = as_floats(name, getattr(self, name), "a series of numbers")
                self._check(name)
        if self.solar is None and self.solar_forecast is not None:
            raise InputError("There is a solar_forecast but no solar. Add solar, or drop both.")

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
        wrong = COLUMNS[name].first_outside(values)
        if wrong is not None:
            time = self.start + wrong[0] * dt.timedelta(minutes=self.step_minutes)
            raise InputError(
                f"{name} is {values[wrong]:g} at {time:%Y-%m-%d %H:%M} UTC (step {wrong[0]}), but "
                f"must be {COLUMNS[name].expected}."
            )


COLUMNS: dict[str, Range] = {
    field.name: field.metadata["range"]
    for field in dataclasses.fields(History)
    if "range" in field.metadata
}
REQUIRED_COLUMNS = ("spot_price", "wind")
_FOLLOWERS = {
    "spot_price": [name for name in COLUMNS if "price" in name],
    "wind": ["wind_forecast", "wind_hour_ahead"],
    "solar": ["solar_forecast"],
}


def left_behind(history: History, replaced: Collection[str]) -> dict[str, str]:
    """For each replaced series, the columns that belong with it but stay as they were."""
    kept = [name for name in columns_of(history) if name not in replaced]
    found = {
        k: [name for name in v if name in kept] for k, v in _FOLLOWERS.items() if k in replaced
    }
    return {name: ", ".join(others) for name, others in found.items() if others}


def columns_of(history: History) -> dict[str, Numbers]:
    return {name: getattr(history, name) for name in COLUMNS if getattr(history, name) is not None}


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
