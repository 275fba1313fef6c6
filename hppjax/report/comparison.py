"""A comparison of strategies, in words and tables."""

from collections.abc import Iterator

import numpy as np

from hppjax.core.labels import money
from hppjax.core.years import HOURS_PER_YEAR
from hppjax.finance.summary import gain_of, mean_of, percentile_of
from hppjax.market.streams import STREAMS
from hppjax.report.battery import battery_table
from hppjax.report.contents import (
    Contents,
    Table,
    caveat_of,
    in_currency,
    label,
    period_of,
    plant_in_words,
    remarks,
)
from hppjax.report.reserves import reserve_tables, shown_details
from hppjax.strategies.named import Prescient
from hppjax.study.running import Comparison

# They serve the appraisal. The first takes the pace of the first days for that of a whole life.
_UNSHOWN_DETAILS = (
    *("lifetime_years", "loss_at_end_of_life", "mean_loss_over_life", "mean_capacity_loss"),
    *("fade_cost", "intraday_gain", "hedged_spot_value", "baseload_spot_value", "probability"),
)


def comparison_contents(comparison: Comparison) -> Contents:
    study, base_case = comparison.study, comparison.base_case
    heading = [
        plant_in_words(study.plant),
        f"Profit{in_currency(base_case.currency)} over {period_of(base_case, study.scenarios)}",
    ]
    tables = [_profit_table(comparison), battery_table(comparison)]
    if (
        study.market.contracts
        or study.market.intraday
        or study.market.reserves
        or np.any(np.asarray([r.grid_cost for r in comparison.results.values()]))
    ):
        tables.append(streams_table(comparison))  # the profit then has more sources
    tables += [*reserve_tables(comparison), *detail_tables(comparison)]
    notes, caveat = list(_notes(comparison)), caveat_of(study.scenarios)
    return Contents(heading, tables, notes, comparison.seconds, _per_year(comparison), caveat)


def _profit_table(comparison: Comparison) -> Table:
    headers, rows = ["Profit", "Gain over\nno battery"], []
    if len(comparison.base_case.profit) > 1:
        spread = ["Mean", "5th\npercentile", "95th\npercentile"]
        headers = [*spread, headers[1], "95% confidence\ninterval"]
    for name, result in comparison.results.items():
        gain = gain_of(result, comparison.base_case)
        cells = [money(mean_of(result.profit, result)), money(gain.mean, "+")]
        if gain.interval:
            cells[1:1] = (money(percentile_of(result.profit, p, result)) for p in (5, 95))
            cells.append(" to ".join(map(money, gain.interval)))
        rows.append([label(name, result), *cells])
    return Table(["Strategy", *headers], rows)


def streams_table(comparison: Comparison) -> Table:
    """Without those that are zero throughout."""
    fields = {
        stream.label if stream.sign > 0 else f"Less\n{stream.label.lower()}": name
        for name, stream in STREAMS.items()
        if any(np.any(np.asarray(getattr(result, name))) for result in comparison.results.values())
    }
    title = f"Mean amounts{in_currency(comparison.base_case.currency)}"
    return means_table(comparison, title, fields | {"Profit": "profit"})._replace(may_split=True)


def means_table(comparison: Comparison, title: str, fields: dict[str, str]) -> Table:
    """`fields` are those of a result, by their headers."""
    rows = [
        [
            label(name, result),
            *(money(mean_of(getattr(result, f), result)) for f in fields.values()),
        ]
        for name, result in comparison.results.items()
    ]
    return Table(["Strategy", *fields], rows, title)


def detail_tables(comparison: Comparison) -> Iterator[Table]:
    """One for each group of strategies that have figures in common."""
    groups: dict[bool, dict[str, dict[str, float]]] = {}
    for name, figures in _mean_details(comparison):
        groups.setdefault("battery_profit" in figures, {})[name] = figures
    for group in groups.values():
        keys = sorted({key for figures in group.values() for key in figures})
        rows = [[key, *(_figure(figures.get(key)) for figures in group.values())] for key in keys]
        yield Table(["Mean of", *group], rows)


def _mean_details(comparison: Comparison) -> Iterator[tuple[str, dict[str, float]]]:
    """For the strategies that have figures of their own."""
    results, strategies = comparison.results, comparison.study.strategies
    bounds = [results[name] for name, s in strategies.items() if isinstance(s, Prescient)]
    hidden = {*_UNSHOWN_DETAILS, *shown_details(comparison.study.market)}
    for name, result in results.items():
        figures = {key: v for key, v in result.details.items() if key not in hidden}
        if figures or result.in_sample:
            if np.any(np.asarray(result.generated_mwh)):
                figures["unit_profit"] = result.unit_profit
            if bounds and (most := float(mean_of(bounds[0].profit, result))):
                figures["percent_of_prescient"] = result.profit * (100 / most)
            yield name, {key: float(mean_of(values, result)) for key, values in figures.items()}


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:z,.{4 if 0 < abs(value) < 0.1 else 2 * (abs(value) < 1000)}f}"


def _per_year(comparison: Comparison) -> str:
    if (years := comparison.base_case.hours / HOURS_PER_YEAR) <= 1:
        return ""
    yearly = (
        f"{label(name, result)} {money(mean_of(result.profit, result) / years)}"
        for name, result in comparison.results.items()
    )
    return f"Mean profit per year of 365 days: {'; '.join(yearly)}."


def _notes(comparison: Comparison) -> Iterator[str]:
    yield from comparison.shared_notices
    for name, result in comparison.results.items():
        yield from (f"{label(name, result)}: {notice}" for notice in comparison.notices_of(name))
        yield from (f"{label(name, result)} {remark}" for remark in remarks(result))
    kinds = {strategy.kind for strategy in comparison.study.strategies.values()}
    if "threshold" in kinds and "prescient" not in kinds:
        yield "Add a 'prescient' strategy to see each share of its bound."
