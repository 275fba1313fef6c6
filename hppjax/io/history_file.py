"""`read_history`: a file in the standard columns becomes a `History`."""

import datetime as dt
import os

import polars as pl

from hppjax.errors import InputError, check_choice, located
from hppjax.history import REQUIRED_COLUMNS, History
from hppjax.io.gaps import FILL_METHODS, without_gaps
from hppjax.io.history_csv import read_columns
from hppjax.io.text import as_path
from hppjax.market.calendar import check_minutes, date_span, day_bounds, zone_named

# With more steps absent than this for each one present, a time is most likely mistyped.
_MOST_STEPS_PER_ROW = 10


def read_history(
    path: str | os.PathLike[str],
    *,
    timezone: str | None = None,
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    day_timezone: str | None = None,
    fill_gaps: str | None = None,
) -> History:
    """Read a CSV file with the columns `time`, `spot_price`, `wind` and any others of `History`.

    Args:
        path: The file. Its times are ISO 8601 and name the start of each step.
        timezone: The zone of times that carry no UTC offset. Without it they are refused.
        start: The first day to keep.
        end: The last day to keep.
        day_timezone: The zone of those days, which should be the market's. By default it is
            `timezone`, or else UTC.
        fill_gaps: "previous-day" takes a missing value from 24 hours earlier, and
            "previous-value" from the step before. By default a gap is an error.

    Raises:
        InputError: With the line or the time of what is wrong.
    """
    path = as_path(path)
    first, last = date_span(start, end)
    for zone in (timezone, day_timezone):
        if zone is not None:
            zone_named(zone)
    if fill_gaps is not None:
        check_choice("fill_gaps", fill_gaps, FILL_METHODS)
    frame, notices = read_columns(path, timezone)
    with located(str(path)):
        frame = _within(frame.sort("time", "line"), first, last, day_timezone or timezone or "UTC")
        frame, step_minutes = _evenly_spaced(frame)
        for column in frame.drop("time", *REQUIRED_COLUMNS):
            if column.is_null().all():
                notices.append(f"Ignored {column.name}, which holds no value.")
                frame = frame.drop(column.name)
        frame, filled = without_gaps(frame, step_minutes, fill_gaps)
        return History(
            start=frame["time"][0],
            step_minutes=step_minutes,
            notices=(*notices, *filled, *_swap_notices(frame)),
            **{column.name: column.to_numpy() for column in frame.drop("time")},
        )


def _within(
    frame: pl.DataFrame, first: dt.date | None, last: dt.date | None, timezone: str
) -> pl.DataFrame:
    covered = frame["time"].gather([0, -1]).dt.convert_time_zone(timezone).dt.date().to_list()
    for name, day in (("start", first), ("end", last)):
        if day is not None and not covered[0] <= day <= covered[1]:
            raise InputError(
                f"{name} is {day}, but the file runs from {covered[0]} to {covered[1]} in "
                f"{timezone}. Choose a day in that span."
            )
    if first is not None:
        frame = frame.filter(pl.col("time") >= day_bounds(first, timezone)[0])
    if last is not None:
        frame = frame.filter(pl.col("time") < day_bounds(last, timezone)[1])
    if len(frame) < 2:
        raise InputError("start and end fall in a gap of the file. Choose other days.")
    return frame


def _evenly_spaced(frame: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """One row for each step from the first to the last, with nulls where the file has none."""
    time, line = frame["time"], frame["line"]
    spacing = time.diff().dt.total_microseconds().drop_nulls() / 60e6

    def rows(before: int) -> str:
        first, second = (
            f"{line[i]} ({time[i]:%Y-%m-%d %H:%M:%S} UTC)" for i in (before, before + 1)
        )
        return f"lines {first} and {second}"

    for before in (spacing == 0).arg_true().head(1):
        raise InputError(f"{rows(before)} have the same time. Keep one row for each step.")
    step_minutes = check_minutes("The step between rows", spacing.mode().sort()[0])
    for before in (spacing % step_minutes != 0).arg_true().head(1):
        raise InputError(
            f"{rows(before)} are {spacing[before]:g} minutes apart, but most rows are "
            f"{step_minutes}. Bring the file to one step length."
        )
    if spacing.sum() > _MOST_STEPS_PER_ROW * step_minutes * len(frame):
        widest = spacing.arg_max() or 0
        raise InputError(
            f"Most steps are missing, mainly between {rows(widest)}. Check those times."
        )
    return frame.drop("line").upsample("time", every=f"{step_minutes}m"), step_minutes


def _swap_notices(frame: pl.DataFrame) -> list[str]:
    if {"up_price", "down_price"} <= set(frame.columns):
        spread = frame["up_price"] - frame["down_price"]
        if (spread < 0).sum() > (spread > 0).sum():
            return ["up_price is mostly below down_price. Are the two columns swapped?"]
    return []
