"""A comparison of strategies, for the terminal."""

from collections.abc import Iterator

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hppjax.engine.result import HOURS_PER_YEAR, Result
from hppjax.report.summary import Summary, mean_details, summarise
from hppjax.report.tables import (
    empty_table,
    in_currency,
    label_of,
    money,
    period_of,
    print_report,
    printable,
    took,
)
from hppjax.status import Status
from hppjax.study import Comparison


def print_comparison(comparison: Comparison, console: Console) -> None:
    summaries = {
        label_of(name, result): summarise(result, comparison.base_case)
        for name, result in comparison.results.items()
    }
    tables = _table(summaries), *_detail_tables(comparison)
    print_report(console, _heading(comparison), tables, _footing(comparison, summaries))


def _heading(comparison: Comparison) -> list[str]:
    plant, market, scenarios = (
        getattr(comparison.study, k) for k in ("plant", "market", "scenarios")
    )
    solar = f", {plant.solar_mw:g} MW solar" if plant.solar_mw else ""
    return [
        f"{plant.wind_mw:g} MW wind{solar}, {plant.battery.power_mw:g} MW / "
        f"{plant.battery.energy_mwh:g} MWh battery, {plant.export_mw:g} MW export",
        f"Profit{in_currency(market.currency)} over {period_of(comparison.base_case, scenarios)}",
    ]


def _table(summaries: dict[str, Summary]) -> Table:
    has_spread = any(summary.gain_interval for summary in summaries.values())
    headers = ["Profit", "Gain over\nno battery"]
    if has_spread:
        headers = [
            "Mean",
            "5th\npercentile",
            "95th\npercentile",
            headers[1],
            "95% confidence\ninterval",
        ]
    table = empty_table("Strategy", headers)
    for label, summary in summaries.items():
        cells = [money(summary.mean), money(summary.gain, "+")]
        if summary.gain_interval:
            cells[1:1] = money(summary.percentile_5), money(summary.percentile_95)
            cells.append(" to ".join(money(end) for end in summary.gain_interval))
        table.add_row(Text(label), *cells)
    return table


def _detail_tables(comparison: Comparison) -> Iterator[Table]:
    """One for each group of strategies that have figures in common."""
    groups: dict[bool, dict[str, dict[str, float]]] = {}
    for name, figures in mean_details(comparison).items():
        groups.setdefault("battery_profit" in figures, {})[printable(name)] = figures
    for group in groups.values():
        table = empty_table("Mean of", list(group))
        for key in sorted({key for figures in group.values() for key in figures}):
            table.add_row(key, *(_figure(figures.get(key)) for figures in group.values()))
        yield table


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:z,.{4 if 0 < abs(value) < 0.1 else 2 * (abs(value) < 1000)}f}"


def _footing(comparison: Comparison, summaries: dict[str, Summary]) -> list[str]:
    lines = []
    hours = comparison.base_case.hours
    if hours > HOURS_PER_YEAR:
        yearly = (f"{k} {money(v.mean * HOURS_PER_YEAR / hours)}" for k, v in summaries.items())
        lines.append(f"Mean profit per year of 365 days: {'; '.join(yearly)}.")
    lines += [f"Note: {notice}" for notice in comparison.base_case.notices]
    for name, result in comparison.results.items():
        label = label_of(name, result)
        lines += [f"Note: {label}: {notice}" for notice in comparison.notices_of(name)]
        lines += [
            f"Note: {label} {remark}"
            for remark in remarks(result, comparison.study.market.currency)
        ]
    kinds = {strategy.kind for strategy in comparison.study.strategies.values()}
    if "threshold" in kinds and "prescient" not in kinds:
        lines.append("Note: Add a 'prescient' strategy to see each share of its bound.")
    return [*lines, took(comparison.seconds)]


def remarks(result: Result, currency: str) -> Iterator[str]:
    """What the solves and the limits leave a reader to know."""
    status, gap = np.asarray(result.status), np.nan_to_num(result.max_gap).max()
    if np.any(result.branching_days):
        days = np.mean(np.asarray(result.branching_days))
        amount = f"{gap:,.2f} {currency}".strip()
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
