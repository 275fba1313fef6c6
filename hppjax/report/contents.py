"""What a run has to say, in a form that both the terminal and the HTML report show."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hppjax.core.labels import in_days, label_of
from hppjax.core.status import Status
from hppjax.data.history import History
from hppjax.engine.result import Result
from hppjax.finance.costs import Costs
from hppjax.plant.assets import Plant
from hppjax.scenarios.source import ScenarioModel

_NEARLY_A_YEAR_DAYS = 330


class Table(NamedTuple):
    """The first column names the rows. A header may break its line where a terminal should."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    footnotes: Sequence[str] = ()
    may_split: bool = False  # into several, where a terminal is too narrow for its columns


class Contents(NamedTuple):
    heading: list[str]
    tables: list[Table]
    notes: list[str]
    seconds: float
    afterword: str = ""


def label(name: str, result: Result) -> str:
    return label_of(name, foresight=result.foresight, in_sample=result.in_sample)


def plant_in_words(plant: Plant) -> str:
    battery = plant.battery
    parts = [
        f"{plant.wind_mw:g} MW wind" * bool(plant.wind_mw),
        f"{plant.solar_mw:g} MW solar" * bool(plant.solar_mw),
        f"{battery.power_mw:g} MW / {battery.energy_mwh:g} MWh battery",
        f"{plant.export_mw:g} MW export",
    ]
    return ", ".join(filter(None, parts))


def period_of(result: Result, scenarios: History | ScenarioModel) -> str:
    count = result.profit.shape[-1]
    drawn = f"{count:,} {type(scenarios).__name__.lower()} scenario{'s' * (count > 1)}"
    source = "as it happened" if isinstance(scenarios, History) else drawn
    return f"{in_days(result.hours)}, {source}"


def in_currency(currency: str) -> str:
    return f" in {currency}" if currency else ""


def remarks(result: Result) -> Iterator[str]:
    """What the solves and the limits leave a reader to know."""
    status, gap = np.asarray(result.status), np.nan_to_num(result.max_gap).max()
    if np.any(result.branching_days):
        days = np.mean(np.asarray(result.branching_days))
        amount = f"{gap:,.2f} {result.currency}".strip()
        yield (
            f"has {days:,.1f} days a scenario on which only branch-and-bound can prove the best "
            f"plan. The largest gap left is {amount}."
        )
    if status.any():
        worst = Status(status.max())
        count = f"{np.count_nonzero(status == worst):,} of {status.size:,} scenarios"
        yield f"has a day with status {worst.name} in {count}. {worst.message}"
    excess_mwh = np.nan_to_num(result.ramp_excess_mwh).mean()
    if excess_mwh >= 0.05:
        yield f"broke the ramp limit by {excess_mwh:,.1f} MWh a scenario, at no charge."


def stretch_notes(result: Result, costs: Costs | None) -> list[str]:
    if costs is None or round(result.hours / 24) >= _NEARLY_A_YEAR_DAYS:
        return []
    return [f"The NPV stretches only {in_days(result.hours)} to {costs.years} years."]


def share(of_all: Any) -> str:
    """Never rounded to all or none."""
    percent = 100 * float(of_all)
    return f"{percent if round(percent, 6) in (0, 100) else min(max(percent, 0.1), 99.9):.3g}%"
