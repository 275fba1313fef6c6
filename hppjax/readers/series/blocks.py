"""Products that name their hours, as POS_00_04 does, or their period of the day, as NEG_096."""

import polars as pl

from hppjax.readers.series.time_columns import BLOCK_ID, has_clock
from hppjax.readers.tables.table import Column, Table

_HOURS = r"^(.*[^0-9])[_ ]((?:[01][0-9]|2[0-3])[_-](?:[01][0-9]|2[0-4]))$"
_PERIOD = r"^(.*[^0-9])_([0-2][0-9]{2})$"


def product_column(table: Table, date: Column) -> Column | None:
    """For a table whose dates have no time of day."""
    for column in (own for own in table.columns if own.is_named(".*(produ[ck]t|block).*")):
        cells = pl.Series(table.sample(column), dtype=pl.String)
        if cells.str.contains(f"{_HOURS}|{_PERIOD}").any() and not has_clock(table, date):
            return column
    return None


def stems(names: pl.Series) -> pl.Series:
    """Without their hours or periods."""
    return names.str.replace(_HOURS, "${1}").str.replace(_PERIOD, "${1}")


def with_times_apart(table: Table, product: Column) -> Table:
    """The product's column keeps the rest of each name."""
    names = table.text(product)
    is_numbered = names.str.contains(_PERIOD).all()
    times = names.str.extract(_PERIOD if is_numbered else _HOURS, 2)
    why = "which names no hours, as POS_00_04 does. Keep the products that do, with where."
    table.refuse(times.is_null(), product, why)
    own = Column("period", "Period", ("Period",)) if is_numbered else Column(BLOCK_ID, "Hours", ())
    return table.with_column(product, stems(names)).with_column(own, times)
