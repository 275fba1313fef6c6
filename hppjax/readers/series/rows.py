"""Which rows count: those with a time, that `where` asks for, once for each interval."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import polars as pl

from hppjax.core.errors import InputError
from hppjax.readers.series.blocks import stems
from hppjax.readers.series.time_columns import date_columns
from hppjax.readers.tables.spellings import DATE, MISSING, is_number, key_of, tidy
from hppjax.readers.tables.table import Column, Table, listed, near_ones

_MOST_FOOTER_ROWS = 10
# Wider than a date, so that a mistyped one is refused and not dropped.
_LOOKS_DATED = rf"^\W*(?:[0-9]|{DATE})"


def without_notes(table: Table, date: Column) -> tuple[Table, list[str]]:
    """Drops empty rows, repeats of the header, and what stands below the data."""
    looks_dated = table.cells[date.id].cast(pl.String).str.contains(_LOOKS_DATED)
    is_dated = looks_dated.fill_null(False).to_numpy()
    if is_dated.all():
        return table, []
    odd = table.keep(~is_dated)
    cells = [odd.text(column).str.to_lowercase() for column in table.columns]
    filled = np.sum([~text.is_in(MISSING).to_numpy() for text in cells], axis=0)
    names = [[label.lower() for label in column.labels] for column in table.columns]
    is_header = np.all([c.is_in(["", *n]) for c, n in zip(cells, names, strict=True)], axis=0)

    part, rows = table.cells["part"].to_numpy(), np.arange(len(table))
    last_dated = np.full(len(table.parts), -1)
    last_dated[part[is_dated]] = rows[is_dated]
    has_content = (filled > 0) & ~is_header
    is_footer = has_content & (rows > last_dated[part])[~is_dated]
    is_note = has_content & (filled == 1) & (odd.text(date) != "").to_numpy()
    is_own_line = (
        np.diff(odd.cells["row"].to_numpy().astype(int), prepend=-1) != 0
    )  # if it was wide
    footer_rows = np.bincount(part[~is_dated], is_footer & ~is_note & is_own_line)
    is_footer &= footer_rows[part[~is_dated]] <= _MOST_FOOTER_ROWS
    is_kept = is_dated.copy()
    is_kept[~is_dated] = has_content & ~is_footer & ~is_note
    dropped = [odd.place(index) for index in np.flatnonzero(is_footer | is_note)[:4].tolist()]
    more = " and more" if len(dropped) > 3 else ""
    notice = f"Dropped rows that have no time: {'; '.join(dropped[:3])}{more}."
    return table.keep(is_kept), [notice] if dropped else []


def with_origin(table: Table) -> Table:
    """Adds the columns `file` and `sheet`, which `where` may name."""
    for name in ("file", "sheet"):
        values = pl.Series([getattr(part, name) for part in table.parts])
        if (values != "").any() and not table.named(name):
            column = Column(name, name, (name,))
            table = table.with_column(column, values.gather(table.cells["part"]))
    return table


def rows_where(table: Table, where: Mapping[str, object], product: Column | None) -> Table:
    """A `product` may be named without its hours."""
    for name, value in where.items():
        if (column := table.find(name)) is None:
            names = [column.name for column in table.columns]
            raise NoMatchError(f"where: there is no column {name!r}. {near_ones(name, names)}")
        text, wanted = table.text(column), tidy(str(value))
        if column == product and stems(pl.Series([wanted]))[0] == wanted:
            text = stems(text)
        cells = text.unique(maintain_order=True).to_list()
        matches = [cell for cell in cells if tidy(cell) == wanted] or [
            cell for cell in cells if _is_alike(tidy(cell), wanted)
        ]
        if not matches:
            raise NoMatchError(
                f"where: {column.name} is never {wanted!r}. {near_ones(wanted, cells[:5000])}"
            )
        table = table.keep(text.is_in(matches))
    return table


class NoMatchError(InputError):
    """A table lacks what was asked for. Among others that have it, it is passed over."""


def _is_alike(cell: str, wanted: str) -> bool:
    try:
        return float(cell) == float(wanted)
    except ValueError:
        return cell.casefold() == wanted.casefold()


def refuse_repeats(
    table: Table, utc_us: np.ndarray, offset_us: np.ndarray, values: Sequence[Column]
) -> NoReturn:
    """Some rows share a time. The message names the column that tells them apart."""
    time = pl.Series("time", utc_us)
    shared_us = time.filter(time.is_duplicated())[0]
    first, second = (time == shared_us).arg_true().head(2)
    when = np.datetime64(shared_us, "us").astype("datetime64[s]").astype(str).replace("T", " ")
    count = int((time == shared_us).sum())
    problem = (
        f"{table.place(first)} and {table.place(second)} have the same time ({when} UTC)"
        if count == 2
        else f"{count} rows, from {table.place(first)} on, have the same time ({when} UTC)"
    )
    found = _telling_columns(table, time, values)
    if not found and offset_us[first] != offset_us[second]:
        raise InputError(
            f"{problem}, by different UTC offsets. If the file's clock is right and an offset is "
            "wrong, set ignore_offsets, and timezone to that of the clock."
        )
    if not found:
        raise InputError(
            f"{problem}. Keep one row for each interval. If the clocks were set back then, set "
            "timezone to the local one."
        )
    choices = [f"{column.name!r} is one of {listed(cells, 20)}" for column, cells in found]
    example = f"{found[0][0].name}={found[0][1][0]}"
    if all(is_number(cell) for cell in found[0][1]) and len(found[0][1]) >= 23:
        raise InputError(
            f"{problem}. If {found[0][0].name!r} numbers the hours or periods of a day, set "
            f"time_column to it. If not, choose one series with where, such as {example!r}."
        )
    raise InputError(
        f"{problem}, so the file holds more than one series. Choose one with where, such as "
        f"{example!r}: {'; '.join(choices)}."
    )


def _telling_columns(
    table: Table, time: pl.Series, values: Sequence[Column]
) -> list[tuple[Column, list[str]]]:
    """The fewest columns that leave one row for each time, and their values, the safest first.

    Names are preferred to numbers. A measurement also tells two rows apart, but has far more
    values than there are series, and none that most times share.
    """
    is_shared, taken = time.is_duplicated(), (*values, *date_columns(table))
    others = [column for column in table.columns if column not in taken]
    cells = {column: table.text(column).alias(column.id) for column in others}
    kinds = {column: text.filter(is_shared).n_unique() for column, text in cells.items()}
    most_kinds = 2 * time.unique_counts().to_numpy().max()
    others = [column for column in others if 1 < kinds[column] <= most_kinds]
    is_name = {c: not all(map(is_number, table.sample(c))) for c in others}
    has_times = time.n_unique() > 1
    others = [c for c in others if is_name[c] or (has_times and "flag" not in key_of(c.name))]
    others = [c for c in others if is_name[c] or _are_labels(cells[c], most_kinds)]
    safe = {column: _safest_first(cells[column], time) for column in others[:50]}
    others, chosen = [column for column in safe if safe[column]], list[Column]()

    def groups(*more: Column) -> int:
        return pl.DataFrame([time, *(cells[c] for c in (*chosen, *more))]).n_unique()

    while others and groups() < len(time):
        best = max(others, key=lambda column: (is_name[column] and groups(column), groups(column)))
        others.remove(best)
        if groups(best) > groups():
            chosen.append(best)
    return [(column, safe[column]) for column in chosen]


def _are_labels(numbers: pl.Series, most_kinds: int) -> bool:
    return numbers.n_unique() <= most_kinds and not numbers.str.contains(r"[.,]\d*[1-9]").any()


def _safest_first(text: pl.Series, time: pl.Series) -> list[str]:
    """Empty, unless some value would keep at least half of the times."""
    by_value = pl.DataFrame([text, time]).group_by(text.name, maintain_order=True)
    values, times = by_value.agg(pl.col(time.name).n_unique()).get_columns()
    most = times.to_numpy().max()
    is_safe = times >= 0.9 * most
    return [*values.filter(is_safe), *values.filter(~is_safe)] * int(2 * most >= time.n_unique())
