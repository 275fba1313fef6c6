"""Sweeps and searches for the best sizes, in words and tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hppjax.finance import risk
from hppjax.finance.summary import mean_of, percentile_of, weights_of
from hppjax.labels import amount, money
from hppjax.report.contents import Contents, Table, in_currency, label, period_of, remarks
from hppjax.sizing.size import Outcome, Sizing
from hppjax.sizing.space import Sizes
from hppjax.sizing.sweep import Sweep
from hppjax.study import Sized, Sweeps

_MOST_ROWS = 20


def sweep_contents(sweeps: Sweeps) -> Contents:
    study, first = sweeps.study, next(iter(sweeps.by_strategy.values())).result
    heading = f"Money{in_currency(first.currency)}; {period_of(first, study.scenarios)}"
    notes: dict[str, None] = {}
    for name, sweep in sweeps.by_strategy.items():
        own = (f"{name} {line}" for line in remarks(sweep.result))
        notes |= dict.fromkeys([*sweep.result.notices, *own])
    tables = [_sweep_table(name, sweep) for name, sweep in sweeps.by_strategy.items()]
    return Contents([heading], tables, list(notes), sweeps.seconds)


def ranked_points(sweep: Sweep) -> list[tuple[int, ...]]:
    """The best few, by NPV if there is one."""
    means = mean_of(sweep.merit, sweep.result)
    order = np.argsort(-np.ravel(means), kind="stable")[:_MOST_ROWS]
    return [tuple(map(int, np.unravel_index(point, means.shape))) for point in order]


def _sweep_table(name: str, sweep: Sweep) -> Table:
    result, points = sweep.result, sweep.merit[..., 0].size
    columns = {"Mean profit": mean_of(result.profit, result)}
    if sweep.appraisal is not None:
        columns["Mean NPV"] = mean_of(sweep.merit, result)
    if result.profit.shape[-1] > 1:
        columns["Its 5th\npercentile"] = percentile_of(sweep.merit, 5, result)
    rows = []
    for rank, index in enumerate(ranked_points(sweep), start=1):
        values = (f"{axis[i]:,g}" for axis, i in zip(sweep.grid.values(), index, strict=True))
        rows.append([str(rank), *values, *(money(v[index]) for v in columns.values())])
    part = f", the best {_MOST_ROWS} of {points:,}" if points > _MOST_ROWS else ""
    return Table(["Rank", *sweep.grid, *columns], rows, label(name, result) + part)


def sizing_contents(sized: Sized) -> Contents:
    sizing, result = sized.sizing, sized.sizing.outcome.result
    heading = [
        f"The best sizes under {label(sized.request.strategy, result)}",
        f"Money{in_currency(result.currency)}; {period_of(result, sized.study.scenarios)}",
    ]
    notes = [*sizing.notices, *(f"The answer {line}" for line in remarks(result))]
    tables = [_path_table(sizing), _sizes_table(sizing), _outcome_table(sized)]
    return Contents(heading, tables, notes, sized.seconds, recommendation(sized))


def recommendation(sized: Sized) -> str:
    battery, result = sized.sizing.plant.battery, sized.sizing.outcome.result
    if not (battery.power_mw and battery.energy_mwh):
        return "Build no battery."
    added = amount(mean_of(sized.battery_npv, result), result.currency)
    return (
        f"Build a battery of {battery.power_mw:,.1f} MW / {battery.energy_mwh:,.1f} MWh. "
        f"After its costs it adds {added} to the mean NPV."
    )


def _path_table(sizing: Sizing) -> Table:
    path, rows = sizing.path, []
    names = [name for name in Sizes._fields if np.ptp(path[name])]
    best = np.maximum.accumulate(path["objective"])
    for i in np.flatnonzero(np.diff(best, prepend=-np.inf))[-_MOST_ROWS:]:
        cells = (f"{path[name][i]:,.2f}" for name in names)
        number = f"{i + 1} of {sizing.evaluations}"
        rows.append([number, str(path["start"][i] + 1), *cells, money(path["objective"][i])])
    return Table(["Improved at", "Start", *names, "Objective"], rows)


def _sizes_table(sizing: Sizing) -> Table:
    sizes, rows = Sizes.of(sizing.plant), []
    for name in (*Sizes._fields[:2], "duration_hours", *Sizes._fields[2:]):
        slope = sizing.marginal_values.get(name)
        cells = "" if slope is None else money(slope, "+"), sizing.active_bounds.get(name, "")
        rows.append([name, f"{getattr(sizes, name):,.2f}", *cells])
    return Table(["Size", "Best", "One more adds", "At bound"], rows)


def _outcome_table(sized: Sized) -> Table:
    outcomes = sized.sizing.outcome, sized.sizing.fresh
    own, fresh = (dict(_figures(o, sized.request.options.cvar_level)) for o in outcomes)
    has_battery = all(Sizes.of(sized.sizing.plant)[:2])
    rows = [[name, own[name], fresh[name]] for name in own if has_battery or "battery" not in name]
    return Table(["On scenarios", "of the search", "that are fresh"], rows)


def _figures(outcome: Outcome, cvar_level: float) -> Iterator[tuple[str, str]]:
    appraisal, chance = outcome.appraisal, outcome.result.details.get("probability")
    yield "Objective", money(outcome.objective)
    yield "Mean NPV", money(mean_of(appraisal.npv, outcome.result))
    tail = risk.cvar(appraisal.npv, cvar_level, chance)
    yield f"Mean NPV of the worst {100 * cvar_level:g}%", money(float(tail))
    yield "Capital cost", money(float(appraisal.capital_cost[0]))
    # Where there is no rate of return, an NPV below zero ranks it below all the others.
    irr = np.where(np.isnan(appraisal.irr), np.sign(appraisal.npv + 1e-9) * np.inf, appraisal.irr)
    medians: list[tuple[str, Any, str]] = [
        ("Median IRR", irr, ".1%"),
        ("Median levelised cost per MWh", appraisal.levelised_cost, ",.2f"),
        ("Median years to pay back", appraisal.payback_years, ".1f"),
        ("Median years that a battery lasts", appraisal.battery_lifetime_years, ".1f"),
    ]
    for name, values, form in medians:
        median = np.quantile(values, 0.5, method="inverted_cdf", weights=weights_of(outcome.result))
        yield name, f"{median:{form}}" if np.isfinite(median) else "none"
