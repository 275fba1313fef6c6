"""CSV and its relatives."""

import csv
import io
import itertools

import polars as pl

from hppjax.core.errors import InputError
from hppjax.readers.tables.header import HEAD_ROWS, find_header
from hppjax.readers.tables.limits import Budget, check_shape
from hppjax.readers.tables.spellings import DATE, is_date, is_number
from hppjax.readers.tables.table import Part, Table, table_of

_SEPARATORS = "\t;|,"
_HEAD_BYTES = 1 << 20


def read_delimited(text: bytes, part: Part, budget: Budget) -> Table:
    """`text` is UTF-8 with Unix line ends."""
    lines = text.count(b"\n") + (not text.endswith(b"\n"))
    check_shape(lines, 1)
    head = list(itertools.islice(io.BytesIO(text[:_HEAD_BYTES]), HEAD_ROWS))
    head_text = [line.decode(errors="ignore") for line in head]
    separator = _separator(head_text)
    rows, line_ends = _split(head_text, separator)
    check_shape(len(rows), max(map(len, rows), default=0))
    header = find_header(rows)
    width, skipped = len(header.labels), line_ends[header.first_data_row - 1]
    budget.claim_rows(lines - skipped, width)

    # One column more than the header catches rows that are too long, as from decimal commas.
    names = separator.join(map(str, range(width + 1))).encode()
    body = b"\n".join([names, memoryview(text)[sum(map(len, head[:skipped])) :]])
    try:
        cells = pl.read_csv(
            body, separator=separator, infer_schema=False, truncate_ragged_lines=True
        )
    except pl.exceptions.PolarsError:
        raise _stray_quote(text) from None
    if len(cells) < lines - skipped and _has_swallowed_rows(cells, separator):
        raise _stray_quote(text)
    numbers = pl.int_range(skipped + 1, skipped + 1 + len(cells), eager=True)
    *columns, beyond = cells.get_columns()
    if beyond.null_count() < len(beyond):
        for index in (beyond.str.strip_chars() != "").arg_true().head(1):
            raise InputError(
                f"line {numbers[index]}: more cells than the header's {width}. If numbers have "
                "decimal commas, put them in quotes or set the columns apart by semicolons."
            )
    return table_of(header.labels, columns, numbers, part, header.title, separator == ",")


def _separator(lines: list[str]) -> str:
    """The one that sets apart a date, or else a number, in the most rows."""
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]

    def fit(mark: str) -> tuple[int, int]:
        rows = [[cell.strip() for cell in row] for row in _split(lines, mark)[0] if len(row) > 1]
        whole = [[cell for cell in row if not set(cell) & set("\t;|")] for row in rows]
        return sum(any(map(is_date, r)) for r in whole), sum(any(map(is_number, r)) for r in whole)

    return max(present, key=fit) if len(present) > 1 else "".join(present) or ","


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    # A comment is one cell, whatever commas and quotes it has. The last one may be the header.
    comments = sum(1 for _ in itertools.takewhile(lambda line: line.startswith("#"), lines))
    if comments and '"' not in lines[comments - 1]:
        comments -= 1
    whole = [line.replace(separator, " ").replace('"', "") for line in lines[:comments]]
    reader = csv.reader([*whole, *lines[comments:]], delimiter=separator, skipinitialspace=True)
    rows, line_ends = [], []
    try:
        for row in reader:
            rows.append(row)
            line_ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f"line {reader.line_num}: a cell is far too long. Check that this is a table, and its "
            "quotes."
        ) from None
    return rows, line_ends


def _has_swallowed_rows(cells: pl.DataFrame, separator: str) -> bool:
    """A note may span lines, but a cell that holds a whole row comes from a stray quote."""
    row = rf"\n(?:[^\n]*[{separator}])?\W*{DATE}[^\n]*[{separator}]|\n[^\n]*[{separator}]\W*{DATE}"
    numbers = rf"\n[-+0-9.]+[{separator}]"
    return cells.select(pl.any_horizontal(pl.all().str.contains(f"{row}|{numbers}")).any()).item()


def _stray_quote(text: bytes) -> InputError:
    odd = (i for i, line in enumerate(io.BytesIO(text), start=1) if line.count(b'"') % 2)
    line = next(odd, None)
    return InputError(f"{f'line {line}: ' if line else ''}not valid CSV. Check the quotes.")
