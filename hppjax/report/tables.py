"""What the terminal's tables share."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hppjax.engine.result import Result
from hppjax.history import History
from hppjax.scenarios.source import ScenarioModel


def print_report(
    console: Console, heading: Iterable[str], tables: Iterable[Table], footing: Iterable[str]
) -> None:
    for line in heading:
        console.print(Text(line), soft_wrap=True)
    console.line()
    for table in tables:
        # A narrow terminal may wrap the lines, but must never cut digits off.
        table.width = console.measure(table, options=console.options.update_width(10_000)).maximum
        console.print(table, crop=False)
        console.line()
    for line in footing:
        console.print(Text(line), soft_wrap=True)


def empty_table(first: str, headers: Iterable[str]) -> Table:
    table = Table(
        first, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for header in headers:
        table.add_column(Text(header), justify="right")
    return table


def label_of(name: str, result: Result) -> str:
    return printable(name) + " (foresight)" * result.foresight + " (in sample)" * result.in_sample


def printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def period_of(result: Result, scenarios: History | ScenarioModel) -> str:
    count, days = result.profit.shape[-1], round(result.hours / 24)
    drawn = f"{count:,} {type(scenarios).__name__.lower()} scenario{'s' * (count > 1)}"
    source = "as it happened" if isinstance(scenarios, History) else drawn
    return f"{days:,} day{'s' * (days > 1)}, {source}"


def in_currency(currency: str) -> str:
    return f" in {currency}" if currency else ""


def money(amount: float, sign: str = "") -> str:
    return f"{amount:{sign}z,.0f}"


def took(seconds: float) -> str:
    return f"Took {seconds:.1f} s, compilation included."
