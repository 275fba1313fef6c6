"""Sweeps and searches for the best sizes, in words and tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hppjax.core.labels import amount, money, unit_of
from hppjax.finance.summary import cvar_of, mean_of, percentile_of, weights_of
from hppjax.report.contents import (
    Contents,
    Table,
    caveat_of,
    free_battery_notes,
    in_currency,
    label,
    period_of,
    ranked_irr,
    remarks,
    stretch_notes,
)
from hppjax.scenarios.spread import spread_of
from hppjax.sizing.size import Outcome, Sizing
from hppjax.sizing.space import BATTERY_SIZES, Sizes
from hppjax.sizing.sweep import Sweep
from hppjax.study.investment import BatteryValue
from hppjax.study.running import Study, Sweeps
from hppjax.study.sizing import Sized

_MOST_ROWS = 20


def sweep_contents(sweeps: Sweeps) -> Contents:
    study, first = sweeps.study, next(iter(sweeps.by_strategy.values())).result
    heading = f"Money{in_currency(first.currency)}; {period_of(first, study.scenarios)}"
    notes: dict[str, None] = {}
    for name, sweep in sweeps.by_strategy.items():
        own = (f"{name} {line}" for line in remarks(sweep.result))
        notes |= dict.fromkeys([*sweep.result.notices, *own])
    tables = [_sweep_table(name, sweep) for name, sweep in sweeps.by_strategy.items()]
    notes |= dict.fromkeys([*stretch_notes(first, study.costs), *_half_battery_notes(sweeps)])
    swept = study.sweep.grid if study.sweep else {}
    if study.has_battery or BATTERY_SIZES & set(swept):
        notes |= dict.fromkeys(free_battery_notes(study.costs, swept))
    caveat = _caveat(study)
    return Contents([heading], tables, list(notes), sweeps.seconds, _winner(sweeps), caveat)


def _caveat(study: Study) -> str:
    if (caveat := caveat_of(study.scenarios)) and study.costs and not spread_of(study.scenarios):
        caveat += (
            " Each NPV repeats one scenario for all years, so good and bad years do not cancel, as "
            "they do in hppjax lifetime."
        )
    return caveat


def ranked_strategies(sweeps: Sweeps) -> list[str]:
    """By their best points. Those with foresight come last, since no real plant can follow them."""

    def rank(name: str) -> tuple[bool, float]:
        sweep = sweeps.by_strategy[name]
        means = np.nan_to_num(mean_of(sweep.merit, sweep.result), nan=-np.inf)
        return sweep.result.foresight, -means.max()

    return sorted(sweeps.by_strategy, key=rank)


def _winner(sweeps: Sweeps) -> str:
    best = sweeps.by_strategy[name := ranked_strategies(sweeps)[0]]
    settings = [
        f"{key} = {values[i]:,g} {unit_of(key, best.result.currency)}".strip()
        for (key, values), i in zip(best.grid.items(), ranked_points(best)[0], strict=True)
    ]
    return f"Best: {label(name, best.result)}{' with ' * bool(settings)}{', '.join(settings)}."


def _half_battery_notes(sweeps: Sweeps) -> Iterator[str]:
    study = sweeps.study
    grid = study.sweep.grid if study.sweep and study.costs else {}
    if any(0 in grid.get(name, ()) for name in ("energy_mwh", "duration_hours")):
        yield "A battery with no energy still pays for its power. For none, list 'no-battery'."
    if 0 in grid.get("power_mw", ()) and "duration_hours" not in grid:
        yield "A battery with no power still pays for its energy. For none, list 'no-battery'."


def ranked_points(sweep: Sweep) -> list[tuple[int, ...]]:
    """The best few, by NPV if there is one."""
    means = mean_of(sweep.merit, sweep.result)
    order = np.argsort(-np.ravel(means), kind="stable")[:_MOST_ROWS]
    return [tuple(map(int, np.unravel_index(point, means.shape))) for point in order]


def _sweep_table(name: str, sweep: Sweep) -> Table:
    result, points = sweep.result, np.asarray(sweep.merit)[..., 0].size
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
    notes += stretch_notes(result, sized.study.costs)
    notes += free_battery_notes(sized.study.costs) * all(Sizes.of(sizing.plant)[:2])
    tables = [_path_table(sizing), _sizes_table(sized), _outcome_table(sized)]
    caveat = _caveat(sized.study)
    return Contents(heading, tables, notes, sized.seconds, recommendation(sized), caveat)


def recommendation(sized: Sized) -> str:
    battery, result = sized.sizing.plant.battery, sized.sizing.outcome.result
    if not (battery.power_mw and battery.energy_mwh):
        return "Build no battery."
    added = amount(mean_of(sized.battery[0].npv, result), result.currency)
    return (
        f"Build a battery of {battery.power_mw:,.1f} MW / {battery.energy_mwh:,.1f} MWh. "
        f"After its costs it adds {added} to the mean NPV of this strategy without one."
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


def _sizes_table(sized: Sized) -> Table:
    sizing, bounds, rows = sized.sizing, sized.request.bounds, []
    sizes, names = (
        Sizes.of(sizing.plant),
        [*Sizes._fields[:2], "duration_hours", *Sizes._fields[2:]],
    )
    if not sizes.power_mw:
        names.remove("duration_hours")
    for name in names:
        slope, ends = sizing.marginal_values.get(name), bounds.get(name)
        within = "" if ends is None else f"{ends[0]:,g} to {ends[1]:,g}"
        cells = "" if slope is None else money(slope, "+"), sizing.active_bounds.get(name, "")
        rows.append([name, within, f"{getattr(sizes, name):,.2f}", *cells])
    return Table(["Size", "Searched", "Value", "One more adds", "At bound"], rows)


def _outcome_table(sized: Sized) -> Table:
    pairs = zip((sized.sizing.outcome, sized.sizing.fresh), sized.battery, strict=True)
    own, fresh = (dict(_figures(sized, outcome, battery)) for outcome, battery in pairs)
    rows = [[name, own[name], fresh[name]] for name in own]
    return Table(["On scenarios", "of the search", "that are fresh"], rows)


def _figures(sized: Sized, outcome: Outcome, battery: BatteryValue) -> Iterator[tuple[str, str]]:
    appraisal, result, costs = outcome.appraisal, outcome.result, sized.study.costs
    level, weights = sized.request.options.cvar_level, weights_of(result)

    def median(values: Any, form: str) -> str:
        found = np.quantile(values, 0.5, method="inverted_cdf", weights=weights)
        return f"{found:{form}}" if np.isfinite(found) else "none"

    def returns(whose: str, worth: Any) -> Iterator[tuple[str, str]]:
        yield f"{whose} median IRR", median(ranked_irr(worth), ".1%")
        yield f"{whose} median years to pay back", median(worth.payback_years, ".1f")

    yield "Objective", money(outcome.objective)
    yield "Mean NPV", money(mean_of(appraisal.npv, result))
    yield f"Mean NPV of the worst {100 * level:g}%", money(cvar_of(appraisal.npv, level, result))
    yield "Capital cost", money(np.asarray(appraisal.capital_cost)[0])
    if all(Sizes.of(sized.sizing.plant)[:2]):
        yield "The battery's mean NPV", money(mean_of(battery.npv, result))
        yield from returns("The battery's", battery)
        yield "The battery's median life in years", median(appraisal.battery_lifetime_years, ".1f")
    # Without the turbines' price, these would set all of their income against the battery's.
    if costs and (costs.wind_per_mw or costs.solar_per_mw or costs.fixed):
        yield from returns("The plant's", appraisal)
        yield "The plant's median cost per MWh", median(appraisal.levelised_cost, ",.2f")
