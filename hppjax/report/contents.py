"""What a run has to say, in a form that both the terminal and the HTML report show."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hppjax.core.labels import in_days, label_of
from hppjax.core.status import Status
from hppjax.data.history import History
from hppjax.engine.result import Result
from hppjax.finance.costs import Costs
from hppjax.finance.whole_life import Lifetime
from hppjax.plant.assets import Plant
from hppjax.scenarios.band import band_caveat
from hppjax.scenarios.drawing import count_of
from hppjax.scenarios.source import ScenarioModel
from hppjax.study.ageing import has_battery_price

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
    caveat: str = ""  # what a band over the scenarios leaves out
    wraps_lines: bool = False  # or else a note stays on one line, where a script can find it


def label(name: str, result: Result | Lifetime) -> str:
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
    source = "as it happened" if isinstance(scenarios, History) else scenarios_in_words(scenarios)
    return f"{in_days(result.hours)}, {source}"


def scenarios_in_words(scenarios: ScenarioModel) -> str:
    count = count_of(scenarios)
    return f"{count:,} {type(scenarios).__name__.lower()} scenario{'s' * (count > 1)}"


def caveat_of(scenarios: History | ScenarioModel) -> str:
    """Empty where there is no band."""
    return band_caveat(scenarios) if count_of(scenarios) > 1 else ""


def in_currency(currency: str) -> str:
    return f" in {currency}" if currency else ""


def remarks(result: Result) -> Iterator[str]:
    """What the solves and the limits leave a reader to know."""
    gap = np.nan_to_num(result.max_gap).max()
    if np.asarray(result.branching_days).any():
        days = np.mean(np.asarray(result.branching_days))
        amount = f"{gap:,.2f} {result.currency}".strip()
        yield (
            f"has {days:,.1f} days a scenario on which only branch-and-bound can prove the best "
            f"plan. The largest gap left is {amount}."
        )
    yield from status_remarks(result)
    excess_mwh = np.nan_to_num(result.ramp_excess_mwh).mean()
    if excess_mwh >= 0.05:
        yield f"broke the ramp limit by {excess_mwh:,.1f} MWh a scenario, at no charge."


def status_remarks(result: Result | Lifetime) -> Iterator[str]:
    if (status := np.asarray(result.status)).any():
        worst = Status(status.max())
        count = f"{np.count_nonzero(status == worst):,} of {status.size:,} scenarios"
        yield f"has a day with status {worst.name} in {count}. {worst.message}"


def free_battery_notes(costs: Costs | None, swept: Collection[str] = ()) -> list[str]:
    if costs is None or has_battery_price(costs, swept):
        return []
    return [
        "The battery costs nothing in the NPV. Add battery_per_mwh and battery_per_mw to [costs]."
    ]


def ranked_irr(worth: Any) -> np.ndarray:
    """Where there is no rate of return, an NPV below zero ranks it below all the others."""
    return np.where(np.isnan(worth.irr), np.sign(worth.npv + 1e-9) * np.inf, worth.irr)


def stretch_notes(result: Result, costs: Costs | None) -> list[str]:
    if costs is None or round(result.hours / 24) >= _NEARLY_A_YEAR_DAYS:
        return []
    return [f"The NPV stretches only {in_days(result.hours)} to {costs.years} years."]


def share(of_all: Any) -> str:
    """Never rounded to all or none."""
    percent = 100 * float(of_all)
    return f"{percent if round(percent, 6) in (0, 100) else min(max(percent, 0.1), 99.9):.3g}%"
