"""Sweeps and searches for the best sizes, for the terminal."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hppjax.finance import risk
from hppjax.report import tables
from hppjax.report.tables import empty_table, in_currency, label_of, money, period_of
from hppjax.report.terminal import remarks
from hppjax.sizing.size import Outcome, Sizing
from hppjax.sizing.space import Sizes
from hppjax.sizing.sweep import Sweep
from hppjax.study import Sized, Sweeps

_MOST_ROWS = 20


def print_sweeps(sweeps: Sweeps, console: Console) -> None:
    study, first = sweeps.study, next(iter(sweeps.by_strategy.values()))
    heading = (
        f"Money{in_currency(study.market.currency)}; {period_of(first.result, study.scenarios)}"
    )
    notes: dict[str, None] = {}
    for name, sweep in sweeps.by_strategy.items():
        lines = remarks(sweep.result, study.market.currency)
        notes |= dict.fromkeys([*sweep.result.notices, *(f"{name} {line}" for line in lines)])
    footing = [*(f"Note: {tables.printable(note)}" for note in notes), tables.took(sweeps.seconds)]
    by_strategy = (_sweep_table(name, sweep) for name, sweep in sweeps.by_strategy.items())
    tables.print_report(console, [heading], by_strategy, footing)


def _sweep_table(name: str, sweep: Sweep) -> Table:
    """The best points first."""
    result, appraisal = sweep.result, sweep.appraisal
    chance = result.details.get("probability")
    columns = {"Mean profit": risk.mean(result.profit, chance)}
    ranked = result.profit if appraisal is None else appraisal.npv
    if appraisal is not None:
        columns["Mean NPV"] = risk.mean(ranked, chance)
    order = np.argsort(-np.ravel(list(columns.values())[-1]), kind="stable")
    if ranked.shape[-1] > 1:
        columns["Its 5th\npercentile"] = risk.quantile(ranked, 0.05, chance)
    label = label_of(name, result)
    table = empty_table("Rank", [*sweep.grid, *columns])
    rows = f", the best {_MOST_ROWS} of {len(order):,}" if len(order) > _MOST_ROWS else ""
    table.title, table.title_justify = Text(label + rows), "left"
    for rank, point in enumerate(order[:_MOST_ROWS], start=1):
        index = np.unravel_index(point, ranked.shape[:-1])
        values = (f"{axis[i]:,g}" for axis, i in zip(sweep.grid.values(), index, strict=True))
        table.add_row(str(rank), *values, *(money(float(v[index])) for v in columns.values()))
    return table


def print_sizing(sized: Sized, console: Console) -> None:
    study, sizing = sized.study, sized.sizing
    result, currency = sizing.outcome.result, study.market.currency
    heading = [
        f"The best sizes under {label_of(sized.request.strategy, result)}",
        f"Money{in_currency(currency)}; {period_of(result, study.scenarios)}",
    ]
    notes = [*sizing.notices, *(f"The answer {line}" for line in remarks(result, currency))]
    footing = [*(f"Note: {note}" for note in notes), tables.took(sized.seconds)]
    parts = _path_table(sizing), _sizes_table(sizing), _outcome_table(sized)
    tables.print_report(console, heading, parts, footing)


def _path_table(sizing: Sizing) -> Table:
    path = sizing.path
    names = [name for name in Sizes._fields if np.ptp(path[name])]
    table = empty_table("Improved at", ["Start", *names, "Objective"])
    best = np.maximum.accumulate(path["objective"])
    for i in np.flatnonzero(np.diff(best, prepend=-np.inf))[-_MOST_ROWS:]:
        cells = (f"{path[name][i]:,.2f}" for name in names)
        number = f"{i + 1} of {sizing.evaluations}"
        table.add_row(number, str(path["start"][i] + 1), *cells, money(path["objective"][i]))
    return table


def _sizes_table(sizing: Sizing) -> Table:
    sizes, table = (
        Sizes.of(sizing.plant),
        empty_table("Size", ["Best", "One more adds", "At bound"]),
    )
    for name in (*Sizes._fields[:2], "duration_hours", *Sizes._fields[2:]):
        slope = sizing.marginal_values.get(name)
        cells = "" if slope is None else money(slope, "+"), sizing.active_bounds.get(name, "")
        table.add_row(name, f"{getattr(sizes, name):,.2f}", *cells)
    return table


def _outcome_table(sized: Sized) -> Table:
    outcomes = sized.sizing.outcome, sized.sizing.fresh
    table = empty_table("On scenarios", ["of the search", "that are fresh"])
    columns = [dict(_figures(outcome, sized.request.options.cvar_level)) for outcome in outcomes]
    for label in columns[0]:
        table.add_row(label, *(column[label] for column in columns))
    return table


def _figures(outcome: Outcome, cvar_level: float) -> Iterator[tuple[str, str]]:
    appraisal, chance = outcome.appraisal, outcome.result.details.get("probability")
    yield "Objective", money(outcome.objective)
    yield "Mean NPV", money(float(risk.mean(appraisal.npv, chance)))
    tail = risk.cvar(appraisal.npv, cvar_level, chance)
    yield f"Mean NPV of the worst {100 * cvar_level:g}%", money(float(tail))
    yield "Capital cost", money(float(appraisal.capital_cost[0]))
    # Where there is no rate of return, an NPV below zero ranks it below all the others.
    irr = np.where(np.isnan(appraisal.irr), np.sign(appraisal.npv + 1e-9) * np.inf, appraisal.irr)
    weights: Any = chance
    medians: list[tuple[str, Any, str]] = [
        ("Median IRR", irr, ".1%"),
        ("Median levelised cost per MWh", appraisal.levelised_cost, ",.2f"),
        ("Median years to pay back", appraisal.payback_years, ".1f"),
        ("Median years that a battery lasts", appraisal.battery_lifetime_years, ".1f"),
    ]
    for label, values, form in medians:
        median = np.quantile(values, 0.5, method="inverted_cdf", weights=weights)
        yield label, f"{median:{form}}" if np.isfinite(median) else "none"
