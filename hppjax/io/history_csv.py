"""A history's CSV file as typed columns. What cannot be read for sure is refused, by line."""

import csv
import difflib
from pathlib import Path

import polars as pl

from hppjax.errors import InputError
from hppjax.history import COLUMNS, REQUIRED_COLUMNS
from hppjax.io.text import read_text

_KNOWN = ("time", *COLUMNS)
_REQUIRED = ("time", *REQUIRED_COLUMNS)
_MISSING = ("", "-", "na", "n/a", "n/e", "#n/a", "nan", "null", "none")
_ISO_TIME = (
    r"^(?<date>\d{4}-\d\d-\d\d)[Tt ](?<clock>\d\d:\d\d)(?<seconds>:\d\d(?:\.\d+)?)?"
    r" ?(?<offset>[Zz]|UTC|[+-]\d\d(?::?\d\d)?)?$"
)


def read_columns(path: Path, timezone: str | None) -> tuple[pl.DataFrame, list[str]]:
    """The file's `line`, `time` (UTC) and known columns, with nulls where values are missing."""
    text = read_text(path)
    header, _, body = text.lstrip().partition("\n")
    header_line = text[: len(text) - len(text.lstrip())].count("\n") + 1
    separator = max(",;\t|", key=header.count)
    names = [name.strip().lower() for name in next(csv.reader([header], delimiter=separator), [])]
    notices = _check_names(names, path)
    cells = _cells(body, names, separator, header_line, path)
    times = _times(cells, timezone, path)
    numbers = [_numbers(cells, name, path) for name in COLUMNS if name in names]
    return pl.DataFrame([cells["line"], times, *numbers]), notices


def _check_names(names: list[str], path: Path) -> list[str]:
    absent = [name for name in _KNOWN if name not in names]
    unused = [name for name in names if name and name not in _KNOWN]
    for name in unused:
        # Ignoring a misspelt forecast would silently put a made one in its place.
        for meant in difflib.get_close_matches(name, absent, n=1, cutoff=0.85):
            raise InputError(f"{path}: unknown column {name!r}. Did you mean {meant!r}?")
    if missing := [name for name in _REQUIRED if name in absent]:
        found = ", ".join(names)[:200] or "nothing"
        raise InputError(
            f"{path} has no column {missing[0]!r}. Its first row must name {', '.join(_REQUIRED)}, "
            f"but it holds: {found}."
        )
    for name in _KNOWN:
        if names.count(name) > 1:
            raise InputError(f"{path} has {names.count(name)} columns named {name!r}. Keep one.")
    return [f"Ignored these columns of {path.name}: {', '.join(unused)}."] if unused else []


def _cells(
    body: str, names: list[str], separator: str, header_line: int, path: Path
) -> pl.DataFrame:
    # One column more than the header catches rows that are too long, as from decimal commas.
    columns = [name if name in _KNOWN else f"unused {i}" for i, name in enumerate([*names, ""])]
    header = separator.join(columns)
    try:
        cells = pl.read_csv(
            f"{header}\n{body}".encode(),
            separator=separator,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{path} is not valid CSV; check its quotes. ({cause})") from None
    cells = cells.select(pl.all().str.strip_chars().fill_null(""))
    cells = cells.with_row_index("line", offset=header_line + 1)
    cells = cells.filter(pl.any_horizontal(pl.col(columns) != ""))
    for line in cells.filter(pl.col(columns[-1]) != "")["line"].head(1):
        raise InputError(
            f"{path}, line {line}: more cells than the header's {len(names)}. If numbers have "
            "decimal commas, write them with points."
        )
    if len(cells) < 2:
        raise InputError(f"{path} has {len(cells)} rows of data, but needs at least a whole day.")
    return cells


def _refuse_first(cells: pl.DataFrame, wrong: pl.Series, name: str, path: Path, why: str) -> None:
    for line, text in cells.filter(wrong).select("line", name).head(1).iter_rows():
        raise InputError(f"{path}, line {line}: {name} is {text[:60]!r}, {why}")


def _numbers(cells: pl.DataFrame, name: str, path: Path) -> pl.Series:
    values = cells[name].cast(pl.Float64, strict=False).fill_nan(None)
    wrong = values.is_null() & ~cells[name].str.to_lowercase().is_in(_MISSING)
    _refuse_first(cells, wrong, name, path, "which is not a plain number. Write it like -1234.5.")
    return values


def _times(cells: pl.DataFrame, timezone: str | None, path: Path) -> pl.Series:
    parts = cells["time"].str.extract_groups(_ISO_TIME).struct.unnest()
    text = parts["date"] + " " + parts["clock"] + parts["seconds"].fill_null(":00")
    wall = text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    why = "which is not an ISO 8601 time. Write it like 2021-03-01T00:00:00Z."
    _refuse_first(cells, wall.is_null(), "time", path, why)

    offset = parts["offset"].str.replace(r"^([Zz]|UTC)$", "+00").str.replace(":", "")
    offset = offset.str.pad_end(5, "0")
    times = (text + offset).str.to_datetime(
        "%Y-%m-%d %H:%M:%S%.f%z", time_unit="us", time_zone="UTC", strict=False
    )
    if timezone is not None:
        times = times.fill_null(_from_local(wall, timezone))
        why = f"which does not exist in {timezone}: the clocks skipped it. Check the timezone."
    else:
        why = (
            "which has no valid UTC offset. End the times in Z or an offset such as +01:00, or "
            "set timezone, such as 'UTC' or 'Europe/Copenhagen'."
        )
    _refuse_first(cells, times.is_null(), "time", path, why)
    return times.alias("time")


def _from_local(wall: pl.Series, timezone: str) -> pl.Series:
    """The hour that autumn repeats is told apart by the order of the rows."""
    is_newest_first = wall[0] > wall[-1]
    is_earlier = wall.is_last_distinct() if is_newest_first else wall.is_first_distinct()
    which = is_earlier.replace_strict({True: "earliest", False: "latest"}, return_dtype=pl.String)
    local = wall.dt.replace_time_zone(timezone, ambiguous=which, non_existent="null")
    return local.dt.convert_time_zone("UTC")
