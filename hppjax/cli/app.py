"""The `hppjax` command."""

import contextlib
import io
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any, TypeVar

import jax
import typer
from rich.console import Console
from rich.progress import Progress

from hppjax.errors import InputError, located
from hppjax.io.series.source import OPTION_NAMES, Source
from hppjax.io.series_file import read_frame_of
from hppjax.io.study_file import built_in_study, read_study
from hppjax.io.writing import (
    check_writable,
    csv_pieces,
    write_results,
    write_sizing,
    write_starter,
    write_sweeps,
)
from hppjax.report.searches import print_sizing, print_sweeps
from hppjax.report.terminal import print_comparison
from hppjax.study import Study, run_study, size_study, sweep_study

# XLA runs a loop as one kernel only if it is tiny. That of one scenario's gradient just is not.
_FUSE_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"
_Done = TypeVar("_Done")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSE_SMALL_LOOPS}".strip()
    jax.config.update("jax_enable_x64", jax.default_backend() == "cpu")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name that cannot be shown must not lose a run
    app(prog_name="hppjax")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"hppjax {metadata.version('hppjax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Backtest wind-battery hybrid power plants in electricity markets."""


def _out(file_name: str) -> Any:
    return typer.Option(metavar="DIR", help=f"Write {file_name} to this folder.")


@app.command()
def backtest(
    study_file: Annotated[
        Path | None,
        typer.Argument(metavar="[STUDY.toml]", help="Without one: 1,000 synthetic years."),
    ] = None,
    out: Annotated[Path | None, _out("scenarios.parquet")] = None,
) -> None:
    """Compare a study's strategies on the same scenarios."""
    _run(study_file, out, "Backtesting", run_study, print_comparison, write_results)


@app.command()
def sweep(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="With a [sweep] table.")],
    out: Annotated[Path | None, _out("sweep.parquet")] = None,
) -> None:
    """Run a study over a grid of parameter values."""
    _run(study_file, out, "Sweeping", sweep_study, print_sweeps, write_sweeps)


@app.command()
def size(
    study_file: Annotated[
        Path, typer.Argument(metavar="STUDY.toml", help="With [size] and [costs] tables.")
    ],
    out: Annotated[Path | None, _out("sizing.parquet")] = None,
) -> None:
    """Search by gradient for the sizes with the best NPV."""
    _run(study_file, out, "Sizing", size_study, print_sizing, write_sizing)


def _run(
    study_file: Path | None,
    out: Path | None,
    doing: str,
    run: Callable[[Study, Callable[[float], None]], _Done],
    show: Callable[[_Done, Console], None],
    write: Callable[[_Done, Path], Path],
) -> None:
    with _exit_on_bad_input():
        study = built_in_study() if study_file is None else read_study(study_file)
        if out is not None:
            check_writable(out)
        with located(str(study_file)), _progress_bar() as bar:
            task = bar.add_task(doing, total=1)
            done = run(study, lambda share: bar.update(task, completed=share))
        show(done, Console())
        if out is not None:
            typer.echo(f"Wrote {write(done, out)}")


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


@app.command()
def convert(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Or a folder, or a quoted glob.")],
    column: Annotated[list[str] | None, _text("NAME", "The column. Repeat it to sum.")] = None,
    where: Annotated[list[str] | None, _text("K=V", "Keep rows whose column K is V.")] = None,
    timezone: Annotated[str | None, _text("ZONE", "Such as Europe/Oslo, or +01:00.")] = None,
    time_column: Annotated[str | None, _text("NAME", "Which column tells the time.")] = None,
    stamps: Annotated[str | None, _text("start|end", "What a time names of its interval.")] = None,
    date_order: Annotated[str | None, _text("ORDER", "day-first or month-first.")] = None,
    decimal: Annotated[str | None, _text(".|,", "The decimal mark.")] = None,
) -> None:
    """Print one series of an operator's file as clean CSV: UTC time and value."""
    with _exit_on_bad_input(), _options_as_flags():
        source = Source(
            file,
            column or None,
            where=_pairs(where or []),
            timezone=timezone,
            time_column=time_column,
            stamps=stamps,
            date_order=date_order,
            decimal=decimal,
        )
        frame, notices = read_frame_of(source)
    for notice in notices:
        typer.echo(f"Note: {notice}", err=True)
    for piece in csv_pieces(frame):
        typer.echo(piece, nl=False)


def _pairs(where: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in where:
        name, equals, value = text.partition("=")
        if not equals or name in pairs:
            raise InputError(
                f"--where is {text!r}, but must be COLUMN=VALUE, once for each column."
            )
        pairs[name] = value
    return pairs


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path(),
) -> None:
    """Write a commented study and synthetic sample data."""
    with _exit_on_bad_input():
        study_path, data_path = write_starter(folder)
    typer.echo(f"Wrote {study_path} and {data_path}")
    typer.echo(f"Run it with: hppjax backtest {shlex.quote(str(study_path))}")


@contextlib.contextmanager
def _exit_on_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None


@contextlib.contextmanager
def _options_as_flags() -> Iterator[None]:
    """Where a message says to set date_order, a user of the command needs --date-order."""
    try:
        yield
    except InputError as error:
        option = rf"\b([Ss]et|with) ({'|'.join(('column', *OPTION_NAMES))})\b"
        flagged = re.sub(option, lambda m: f"{m[1]} --{m[2].replace('_', '-')}", str(error))
        raise InputError(flagged) from None


def _progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.file.isatty())
