"""The table [data] of a study."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hppjax.core.errors import InputError, check_type, located
from hppjax.data.history import SERIES, History, in_order, is_series, left_behind, unknown_series
from hppjax.data.reserve_series import series_of_reserves
from hppjax.market.rules import Market
from hppjax.readers.history_file import Days, build_history
from hppjax.readers.series.options import OPTION_NAMES, Options
from hppjax.readers.series.source import Source
from hppjax.readers.series.units import are_one_currency
from hppjax.readers.tables.files import matches
from hppjax.readers.text import as_path
from hppjax.readers.wind.farm import GENERIC_CURVE
from hppjax.study.tables import Table, arguments_of, check_keys

SAMPLE_NAME = "synthetic_history.csv"  # which `hppjax init` writes
_OPTION_KEYS = tuple(name for name in OPTION_NAMES if name != "step_minutes")  # the history's own
DATA_KEYS = ("file", "start", "end", "fill_gaps", "step_minutes", *_OPTION_KEYS, *SERIES)


def history_of(table: object, folder: Path, market: Market) -> tuple[History, str]:
    with located("[data]"):
        names = list(table) if isinstance(table, dict) else []
        for name in (name for name in names if name not in DATA_KEYS and not is_series(name)):
            raise unknown_series("key", name, [key for key in DATA_KEYS if key not in SERIES])
        keys = _with_path(check_keys(table, names), folder)
    sources = {}
    for name in in_order(keys):
        with located(f"[data.{name}]"):
            sources[name] = Source(**_with_path(arguments_of(Source, keys[name]), folder))
    with located("[data]"):
        history, currency = build_history(
            keys.get("file"),
            Options(**{name: keys[name] for name in _OPTION_KEYS if name in keys}),
            sources,
            Days(keys.get("start"), keys.get("end"), market.timezone),
            keys.get("fill_gaps"),
            keys.get("step_minutes"),
            market.currency,
            series_of_reserves(market),
        )
    notices = (*history.notices, *_mixing_notices(history, table, sources))
    return dataclasses.replace(history, notices=notices), currency


def _mixing_notices(history: History, table: Any, sources: dict[str, Source]) -> Iterator[str]:
    if "file" not in table:
        return
    files = _as_list(table["file"])
    if any(Path(file).name == SAMPLE_NAME for file in files):
        yield f"The data is synthetic as far as it comes from {SAMPLE_NAME}."
    own = [name for name, source in sources.items() if source.file is not None]
    for name, others in left_behind(history, own).items():
        yield (
            f"{name} has a file of its own, but these still come from {', '.join(files)}: "
            f"{others}. If they do not belong with it, the results mean nothing: remove `file` "
            "from [data]."
        )


def data_files(table: Table, folder: Path) -> dict[str, Path]:
    """By their paths as the study would write them. Not pipes, which cannot be read twice."""
    sources = [table, *(table[name] for name in in_order(table))]
    values = [value for source in sources for value in _paths(source, folder).values()]
    patterns = [pattern for value in values for pattern in _as_list(value)]
    files = [file for pattern in patterns for file in matches(pattern) if file.is_file()]
    return {(f.relative_to(folder) if f.is_relative_to(folder) else f).as_posix(): f for f in files}


def _with_path(table: Table, folder: Path) -> Table:
    return table | _paths(table, folder)


def _paths(table: Table, folder: Path) -> Table:
    """The keys that name files, which a study does from its own folder."""
    paths: Table = {}
    if "file" in table:
        for file in _as_list(table["file"]) or [[]]:
            check_type("file", file, str, "a path in quotes, or a list of them")
        files = [folder / as_path(file) for file in _as_list(table["file"])]
        paths["file"] = files if isinstance(table["file"], list) else files[0]
    if isinstance(curve := table.get("power_curve"), str) and curve != GENERIC_CURVE:
        paths["power_curve"] = folder / as_path(curve)
    return paths


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def with_currency(
    history: History, currency: str, market: Market, is_chosen: bool
) -> tuple[History, Market]:
    """Results are labelled with the currency of the prices, not with that of a preset."""
    if not currency or (market.currency and are_one_currency([currency, market.currency])):
        return history, market
    if is_chosen and market.currency.isupper() and len(market.currency) == 3:
        raise InputError(
            f"There are two currencies: the prices are in {currency}, but [market] currency is "
            f"{market.currency}. Change it, or convert each price with scale: the exchange rate."
        )
    if is_chosen:
        return history, market
    notice = f"The prices are in {currency}, so all money is, the study's own costs included."
    history = dataclasses.replace(history, notices=(*history.notices, notice))
    return history, dataclasses.replace(market, currency=currency)
