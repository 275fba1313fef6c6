"""Where a series comes from."""

import dataclasses
import math
import os
from collections.abc import Sequence
from numbers import Real
from typing import Any

from hppjax.core.errors import InputError
from hppjax.readers.series.options import OPTION_NAMES, Options


@dataclasses.dataclass(frozen=True)
class Source(Options):
    """One series of a history, from a file of its own. See `hppjax.read_history`.

    It also takes the keyword options of `hppjax.read_series`.

    Attributes:
        file: A path, a glob or a frame. By default the history's own file.
        column: The column's name, or several to sum. By default the one named like the series,
            or else the only one that holds numbers.
        scale: A factor, such as an exchange rate. With it, no unit is converted for you.
        capacity_mw: For generation: the installed capacity, which turns power into a share. A
            column that says it is in kW, GW or energy per interval is first turned into MW.
    """

    file: str | os.PathLike[str] | Any = None
    column: str | Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    scale: float | None = None
    capacity_mw: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        column_names(self.column)
        if self.scale is not None and not (_is_finite(self.scale) and self.scale != 0):
            raise InputError(f"scale is {self.scale!r}, but must be a number other than 0.")
        capacity_mw = self.capacity_mw
        if capacity_mw is not None and not (_is_finite(capacity_mw) and capacity_mw > 0):
            raise InputError(f"capacity_mw is {capacity_mw!r}, but must be a number above 0.")

    def within(self, file: Any, options: Options) -> "Source":
        """In the history's own file, whose options hold unless this source has its own."""
        unset = {name: getattr(options, name) for name in OPTION_NAMES if not getattr(self, name)}
        return dataclasses.replace(self, file=file, **unset)


def column_names(column: str | Sequence[str] | None) -> list[str]:
    names = [column] if isinstance(column, str) else [] if column is None else column
    is_list = isinstance(names, list | tuple) and (column is None or len(names) > 0)
    if not is_list or not all(isinstance(name, str) for name in names):
        raise InputError(f"column is {column!r}, but must be a name, or a list of names to sum.")
    return list(names)


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
