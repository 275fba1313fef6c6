"""Tables as CSV."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
# Where a spreadsheet would see a formula begin: in this cell, or in one that it splits off.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
# What it would turn into a number, a date or a truth value, and what starts with its own mark.
_NOT_TEXT = re.compile(
    r"'.*|[\W\de]*\d[\W\de]*|true|false|(\d+\W*[a-z]{3}|[a-z]{3}\W*\d+)", re.I | re.S
)


def csv_pieces(frame: pl.DataFrame) -> Iterator[str]:
    """A frame with UTC times as CSV text, a part at a time."""
    for index, piece in enumerate(frame.iter_slices(100_000)):
        yield piece.write_csv(include_header=index == 0, datetime_format=UTC_FORMAT)


def write_for_spreadsheets(frame: pl.DataFrame, path: Path) -> None:
    """Text stays text, by a leading apostrophe where it needs one."""
    names = [name for name, kind in frame.schema.items() if kind == pl.String]
    safe = {text: _as_text(text) for name in names for text in frame[name].drop_nulls().unique()}
    with path.open("wb") as handle:
        if not all(map(str.isascii, safe)):
            handle.write(codecs.BOM_UTF8)  # without which Excel would take it for a code page
        frame.with_columns(pl.col(names).replace(safe)).write_csv(
            handle, datetime_format=UTC_FORMAT
        )


def _as_text(text: str) -> str:
    marked = _FORMULA.sub(r"\1'", text)
    return f"'{marked}" if _NOT_TEXT.fullmatch(text) and marked[1:] != text else marked
