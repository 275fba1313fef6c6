"""Study files: TOML whose keys are the arguments of the Python interface."""

import dataclasses
import functools
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hppjax.battery.degradation import Degradation
from hppjax.dispatch.solvers import check_options
from hppjax.errors import InputError, check_type, located
from hppjax.history import COLUMNS, History
from hppjax.io.history_file import Days, build_history
from hppjax.io.series.source import OPTION_NAMES, Options, Source
from hppjax.io.series.units import are_one_currency
from hppjax.io.study_outline import model_of, read_tables, template_text
from hppjax.io.study_searches import with_searches
from hppjax.io.study_tables import Table, arguments_of, check_keys
from hppjax.io.tables.files import matches
from hppjax.io.text import as_path
from hppjax.market.rules import Market
from hppjax.plant import Battery, Plant
from hppjax.scenarios import Bootstrap, Copula, Markov, Multipliers, Synthetic, sample
from hppjax.scenarios.source import ScenarioModel
from hppjax.scenarios.training import Trained
from hppjax.strategies.base import Strategy
from hppjax.strategies.kinds import BY_KIND
from hppjax.study import Study

_Model = TypeVar("_Model")
MODELS: dict[str, type] = {
    "bootstrap": Bootstrap,
    "copula": Copula,
    "multipliers": Multipliers,
    "markov": Markov,
    "synthetic": Synthetic,
}
DATA_KEYS = ("file", "start", "end", "fill_gaps", "step_minutes", *OPTION_NAMES, *COLUMNS)


def read_study(path: Path) -> Study:
    return study_of(read_tables(path), path)


def study_of(tables: Table, path: Path) -> Study:
    """`tables` are those that `read_tables` found at `path`."""
    with located(str(path)):
        return _study(tables, path.parent)


def built_in_study() -> Study:
    """The template's plant and strategies, on a thousand synthetic years."""
    tables = tomllib.loads(template_text())
    own = {name: tables[name] for name in ("plant", "market", "strategy")}
    return _study(own | {"scenarios": {}}, Path())


def _study(tables: Table, folder: Path) -> Study:
    plant, market = _plant(tables["plant"]), _market(tables["market"])
    strategies = _strategies(tables["strategy"])
    history = degradation = None
    if "degradation" in tables:
        with located("[degradation]"):
            degradation = Degradation(**arguments_of(Degradation, tables["degradation"]))
    if "data" in tables:
        history, currency = _history(tables["data"], folder, market)
        history, market = _in_currency(history, currency, market, "currency" in tables["market"])
    with located("[scenarios]"):
        scenarios = _scenarios(tables, history, market)
    if history is not None:

        @functools.cache
        def read_days(start: object, end: object) -> History:
            return _history(tables["data"] | {"start": start, "end": end}, folder, market)[0]

        scenarios = _with_training(scenarios, "[scenarios]", read_days)
        strategies = {
            name: _with_training(strategy, f"[[strategy]] {name!r}", read_days)
            for name, strategy in strategies.items()
        }
    with located("[dispatch]"):
        options = check_keys(tables.get("dispatch", {}), ("solver", "exact"))
        study = Study(plant, market, scenarios, strategies, degradation=degradation, **options)
        check_options(study.solver, study.exact)
    data = tables.get("data")
    files = _data_files(data or {}, folder)
    study = dataclasses.replace(
        study, preset=tables["market"]["preset"], data_table=data, data_files=files
    )
    return with_searches(study, tables)


def _data_files(table: Table, folder: Path) -> dict[str, Path]:
    """By their paths as the study would write them. Not pipes, which cannot be read twice."""
    sources = [table, *(table[name] for name in COLUMNS if name in table)]
    patterns = [_with_path(source, folder)["file"] for source in sources if "file" in source]
    files = [file for pattern in patterns for file in matches(pattern) if file.is_file()]
    return {(f.relative_to(folder) if f.is_relative_to(folder) else f).as_posix(): f for f in files}


def _plant(table: object) -> Plant:
    with located("[plant]"):
        arguments = arguments_of(Plant, table)
    if "battery" in arguments:
        with located("[plant.battery]"):
            arguments["battery"] = Battery(**arguments_of(Battery, arguments["battery"]))
    with located("[plant]"):
        return Plant(**arguments)


def _market(table: object) -> Market:
    with located("[market]"):
        arguments = check_keys(table, ["preset", *Market.__dataclass_fields__], ["preset"])
        return Market.preset(arguments.pop("preset"), **arguments)


def _history(table: object, folder: Path, market: Market) -> tuple[History, str]:
    with located("[data]"):
        keys = _with_path(check_keys(table, DATA_KEYS), folder)
    sources = {}
    for name in filter(keys.__contains__, COLUMNS):
        with located(f"[data.{name}]"):
            sources[name] = Source(**_with_path(arguments_of(Source, keys[name]), folder))
    with located("[data]"):
        return build_history(
            keys.get("file"),
            Options(**{name: keys[name] for name in OPTION_NAMES if name in keys}),
            sources,
            Days(keys.get("start"), keys.get("end"), market.timezone),
            keys.get("fill_gaps"),
            keys.get("step_minutes"),
            market.currency,
        )


def _with_training(model: _Model, place: str, read_days: Callable[..., History]) -> _Model:
    """A training window is read from the same files, and may lie outside of the backtest's days."""
    if not isinstance(model, Trained) or not (model.training_start or model.training_end):
        return model
    with located(f"{place}, training window"):
        training = read_days(model.training_start, model.training_end)
    return dataclasses.replace(model, training=training)


def _with_path(table: Table, folder: Path) -> Table:
    if "file" not in table:
        return table
    check_type("file", table["file"], str, "a path in quotes")
    return table | {"file": folder / as_path(table["file"])}


def _in_currency(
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


def _scenarios(tables: Table, history: History | None, market: Market) -> History | ScenarioModel:
    if (table := tables.get("scenarios")) is None:
        return Synthetic(count=1) if history is None else history
    cls = MODELS[model_of(tables)] if isinstance(table, dict) else Synthetic
    arguments = arguments_of(cls, table, also=["model"])
    arguments.pop("model", None)
    if cls is not Synthetic:
        return cls(sample(Synthetic(), market) if history is None else history, **arguments)
    if history is not None:
        raise InputError("The synthetic model reads no data. Remove [data], or use 'bootstrap'.")
    return Synthetic(**arguments)


def _strategies(tables: object) -> dict[str, Strategy]:
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise InputError("Give each strategy its own [[strategy]] table, in double brackets.")
    strategies: dict[str, Strategy] = {}
    for number, table in enumerate(tables, start=1):
        with located(f"[[strategy]] number {number}"):
            if "kind" not in table:
                raise InputError(f"The key 'kind' is missing. Choose from: {', '.join(BY_KIND)}.")
            cls = BY_KIND[table["kind"]]
            arguments = arguments_of(cls, table, also=["kind", "name"])
            name = arguments.pop("name", arguments.pop("kind"))
            check_type("name", name, str, "text in quotes")
            if name in strategies or not name.strip():
                raise InputError(f"The name {name!r} is empty or taken. Give it its own `name`.")
            strategies[name] = cls(**arguments)
    return strategies
