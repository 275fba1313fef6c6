"""Dates that are numbers: Unix times, spreadsheet serials, 20210301, or year, month and day."""

import dataclasses

import polars as pl

from hppjax.readers.tables.table import Column, Table

_TIME_NAME = r".*(time|date|datum|stamp|epoch|unix|utc).*|day|ts"
_UNIX_SECONDS = (6e8, 5e9)  # 1989 to 2128
_SERIAL_DAYS = (30_000, 75_000)  # 1982 to 2105
_SERIAL_OF_1970 = 25_569


def with_spelt_dates(table: Table, chosen: Column | None) -> Table:
    """For a table without spelt dates. Only its name, or the user, makes a number a time."""
    year, month, day = map(table.named, ("year|jahr", "month|monat", "day|tag"))
    if year and month and day and not chosen:
        spelt = (
            table.text(year) + "-" + table.text(month) + "-" + table.text(day)
        ).str.replace_all(r"[.,]0+\b", "")
        rest = tuple(column for column in table.columns if column not in (year, month))
        return dataclasses.replace(table, columns=rest).with_column(day, spelt)
    for column in [chosen] if chosen else table.columns:
        if chosen or column.is_named(_TIME_NAME):
            text = table.text(column)
            if (spelt_times := _spelt(text)) is not None:
                table = table.with_column(column, spelt_times.fill_null(text))
    return table


def _spelt(text: pl.Series) -> pl.Series | None:
    compact = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[T ]?(\d\d(?::?\d\d){0,2}(?:[Z+-].*)?)?$"
    if text.str.contains(compact).mean() > 0.9:  # type: ignore[operator]
        return text.str.replace(compact, "${1}-${2}-${3} ${4}")
    numbers = text.str.replace(",", ".").cast(pl.Float64, strict=False)
    typical = numbers.median()
    if not isinstance(typical, float):
        return None
    if _SERIAL_DAYS[0] < typical < _SERIAL_DAYS[1]:
        minutes = ((numbers - _SERIAL_OF_1970) * 24 * 60).round()
        return _from_unix(minutes * 60, "")
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] < typical / per_second < _UNIX_SECONDS[1]:
            return _from_unix((numbers / per_second).round(), "Z")
    return None


def _from_unix(seconds: pl.Series, zone: str) -> pl.Series:
    seconds = seconds.set(~seconds.is_between(0, _UNIX_SECONDS[1]).fill_null(False), None)
    return (seconds * 1000).cast(pl.Int64).cast(pl.Datetime("ms")).cast(pl.String) + zone
