"""JSON records: a list of objects, on its own, inside a reply, or one to a line."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from hppjax.core.errors import InputError
from hppjax.readers.tables.limits import Budget, check_shape
from hppjax.readers.tables.spellings import as_cell, tidy
from hppjax.readers.tables.table import NoTableError, Part, Table, table_of

_SIGN = re.compile(rb'\s*(?:\{\s*["}]|\[\s*[\[{\]])')
_Path = tuple[str, ...]


def is_json(text: bytes) -> bool:
    return _SIGN.match(text) is not None


def read_records(text: bytes, part: Part, budget: Budget) -> Table:
    check_shape(text.count(b"{"), 1)
    try:
        document = _parse(text)
        records = max(_record_lists(document), key=len, default=[])
        flat = [dict(_leaves(record)) for record in records]
        details = list(_leaves(document)) if isinstance(document, dict) else []
    except (ValueError, RecursionError) as error:
        raise InputError(f"Not valid JSON: {error}. Check that the download is whole.") from None
    paths = list(dict.fromkeys(path for record in flat for path in record))
    if not paths:
        raise NoTableError(
            'Found 0 rows of data. JSON must hold a list of records, like [{"time": ..., '
            '"price": ...}, ...].'
        )
    budget.claim_rows(len(flat), len(paths))
    cells = [pl.Series([as_cell(row.get(path)) for row in flat], dtype=pl.String) for path in paths]
    rows = pl.int_range(1, len(flat) + 1, eager=True)
    title = "\n".join(f"{path[-1]}: {value}" for path, value in details)
    labels = [tuple(map(tidy, path)) for path in paths]
    return table_of(labels, cells, rows, part._replace(row_word="record"), title)


def _parse(text: bytes) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return json.loads(b"[%b]" % b",\n".join(line for line in text.splitlines() if line.strip()))


def _record_lists(value: Any) -> Iterator[list[dict[str, Any]]]:
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _record_lists(item)


def _leaves(record: dict[str, Any], above: _Path = ()) -> Iterator[tuple[_Path, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        elif not isinstance(value, list):
            yield (*above, key), value
