"""A comparison of strategies, for the terminal."""

from collections.abc import Iterator

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hppjax.engine.result import HOURS_PER_YEAR, Result
from hppjax.engine.study import Comparison
from hppjax.history import History
from hppjax.report.summary import Summary, mean_details, summarise
from hppjax.status import Status


def print_comparison(comparison: Comparison, console: Console) -> None:
    summaries = {
        _label(name, result): summarise(result, comparison.base_case)
        for name, result in comparison.results.items()
    }
    for line in _heading(comparison):
        console.print(Text(line), soft_wrap=True)
    console.line()
    for table in (_table(summaries), *_detail_tables(comparison)):
        # A narrow terminal may wrap the lines, but must never cut digits off.
        table.width = console.measure(table, options=console.options.update_width(10_000)).maximum
        console.print(table, crop=False)
        console.line()
    for line in _footing(comparison, summaries):
        console.print(Text(line), soft_wrap=True)


def _label(name: str, result: Result) -> str:
    return _printable(name) + " (foresight)" * result.foresight + " (in sample)" * result.in_sample


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def _heading(comparison: Comparison) -> list[str]:
    plant, market, scenarios = (
        getattr(comparison.study, k) for k in ("plant", "market", "scenarios")
    )
    solar = f", {plant.solar_mw:g} MW solar" if plant.solar_mw else ""
    count = len(comparison.base_case.profit)
    drawn = f"{count:,} {type(scenarios).__name__.lower()} scenario{'s' * (count > 1)}"
    days = round(comparison.base_case.hours / 24)
    return [
        f"{plant.wind_mw:g} MW wind{solar}, {plant.battery.power_mw:g} MW / "
        f"{plant.battery.energy_mwh:g} MWh battery, {plant.export_mw:g} MW export",
        f"Profit{' in ' * bool(market.currency)}{market.currency} over {days:,} "
        f"day{'s' * (days > 1)}, {'as it happened' if isinstance(scenarios, History) else drawn}",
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
    table = _empty_table("Strategy", headers)
    for label, summary in summaries.items():
        cells = [_money(summary.mean), _money(summary.gain, "+")]
        if summary.gain_interval:
            cells[1:1] = _money(summary.percentile_5), _money(summary.percentile_95)
            cells.append(" to ".join(_money(end) for end in summary.gain_interval))
        table.add_row(Text(label), *cells)
    return table


def _detail_tables(comparison: Comparison) -> Iterator[Table]:
    """One for each group of strategies that have figures in common."""
    groups: dict[bool, dict[str, dict[str, float]]] = {}
    for name, figures in mean_details(comparison).items():
        groups.setdefault("battery_profit" in figures, {})[_printable(name)] = figures
    for group in groups.values():
        table = _empty_table("Mean of", list(group))
        for key in sorted({key for figures in group.values() for key in figures}):
            table.add_row(key, *(_figure(figures.get(key)) for figures in group.values()))
        yield table


def _empty_table(first: str, headers: list[str]) -> Table:
    table = Table(
        first, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for header in headers:
        table.add_column(Text(header), justify="right")
    return table


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:z,.{4 if 0 < abs(value) < 0.1 else 2 * (abs(value) < 1000)}f}"


def _money(amount: float, sign: str = "") -> str:
    return f"{amount:{sign}z,.0f}"


def _footing(comparison: Comparison, summaries: dict[str, Summary]) -> list[str]:
    lines = []
    hours = comparison.base_case.hours
    if hours > HOURS_PER_YEAR:
        yearly = (f"{k} {_money(v.mean * HOURS_PER_YEAR / hours)}" for k, v in summaries.items())
        lines.append(f"Mean profit per year of 365 days: {'; '.join(yearly)}.")
    lines += [f"Note: {notice}" for notice in comparison.base_case.notices]
    for name, result in comparison.results.items():
        label = _label(name, result)
        lines += [f"Note: {label}: {notice}" for notice in comparison.notices_of(name)]
        lines += [
            f"Note: {label} {remark}"
            for remark in _remarks(result, comparison.study.market.currency)
        ]
    kinds = {strategy.kind for strategy in comparison.study.strategies.values()}
    if "threshold" in kinds and "prescient" not in kinds:
        lines.append("Note: Add a 'prescient' strategy to see each share of its bound.")
    return [*lines, f"Took {comparison.seconds:.1f} s, compilation included."]


def _remarks(result: Result, currency: str) -> Iterator[str]:
    """What the solves and the limits leave a reader to know."""
    status, gap = np.asarray(result.status), np.nan_to_num(result.max_gap).max()
    if np.any(result.branching_days):
        days = np.mean(np.asarray(result.branching_days))
        money = f"{gap:,.2f} {currency}".strip()
        yield (
            f"has {days:,.1f} days a scenario on which only branch-and-bound can prove the best "
            f"plan. The largest gap left is {money}."
        )
    if status.any():
        worst = Status(status.max())
        count = f"{np.count_nonzero(status == worst):,} of {status.size:,} scenarios"
        yield f"has a day with status {worst.name} in {count}. {worst.message}"
    excess_mwh = np.nan_to_num(result.ramp_excess_mwh).mean()
    if excess_mwh >= 0.05:
        yield f"broke the ramp limit by {excess_mwh:,.1f} MWh a scenario, at no charge."
