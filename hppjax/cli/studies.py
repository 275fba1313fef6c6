"""Run a study for a command: set up, resume, show and write."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import typer
from rich.console import Console
from rich.progress import Progress

from hppjax.cli import cluster
from hppjax.cli.machine import on_machine
from hppjax.cli.options import Machine
from hppjax.engine.running import Running
from hppjax.errors import located
from hppjax.io.journal import FileJournal, Replay, packed, unpacked
from hppjax.io.provenance import identity_of, provenance_of
from hppjax.io.staging import check_writable
from hppjax.io.study_file import built_in_study, study_of
from hppjax.io.study_tables import Table
from hppjax.report.comparison import comparison_contents
from hppjax.report.comparison_page import comparison_page
from hppjax.report.contents import Contents
from hppjax.report.search_pages import sizing_page, sweep_page
from hppjax.report.searches import sizing_contents, sweep_contents
from hppjax.report.terminal import print_contents
from hppjax.study import run_study, size_study, sweep_study


class _Command(NamedTuple):
    doing: str
    run: Callable[..., Any]
    contents: Callable[[Any], Contents]
    page: Callable[[Any, Contents, dict[str, Any]], str]


_COMMANDS = {
    "backtest": _Command("Backtesting", run_study, comparison_contents, comparison_page),
    "sweep": _Command("Sweeping", sweep_study, sweep_contents, sweep_page),
    "size": _Command("Sizing", size_study, sizing_contents, sizing_page),
}


class Request(NamedTuple):
    command: str
    path: Path | None
    tables: Table | None  # of that file
    out: Path | None
    restart: bool


def run_request(request: Request, machine: Machine) -> None:
    command = _COMMANDS[request.command]
    with cluster.joined(machine), on_machine(machine) as devices:
        with cluster.failing_together():
            study = built_in_study()
            if request.path and request.tables:
                study = study_of(request.tables, request.path)
            provenance = provenance_of(study)
            journal = _journal(request, identity_of(provenance))
        if machine.joins_others:
            shared = {"command": request.command, "use of --out": str(request.out is None)}
            cluster.check_alike(identity_of(provenance) | shared)
            earlier = unpacked(cluster.from_leader(packed(journal.earlier)))
            journal = journal if cluster.is_leader() else Replay(earlier)
        if journal.earlier and cluster.is_leader():
            typer.echo(f"Going on with the unfinished run in {request.out}.", err=True)
        with located(str(request.path or "")), _progress(command.doing) as progress:
            running = Running(None, machine.memory_gb, devices, progress, journal)
            with _saving(journal):
                done = command.run(study, running, in_detail=request.out is not None)
        with cluster.failing_together():
            if cluster.is_leader():
                print_contents(contents := command.contents(done), Console())
            if request.out is not None and isinstance(journal, FileJournal):
                with _saving(journal):
                    _write(request.command, done, contents, provenance, request.out)
                journal.discard()


def _write(name: str, done: Any, contents: Contents, provenance: dict[str, Any], out: Path) -> None:
    from hppjax.io.result_files import REPORT_NAME, manifest_of, write_result  # polars is slow
    from hppjax.io.result_tables import stored

    tables, about = stored(done)
    manifest = manifest_of(name, list(tables), about | provenance)
    write_result(out, tables, manifest, _COMMANDS[name].page(done, contents, manifest))
    typer.echo(f"Wrote {out / next(iter(tables))}.parquet, and {REPORT_NAME} and more beside it")


def _journal(request: Request, identity: dict[str, str]) -> Replay:
    if request.out is None or not cluster.is_leader():
        return Replay()
    check_writable(request.out)
    folder = request.out / f".unfinished-{request.command}"
    return FileJournal(folder, identity, restart=request.restart)


@contextlib.contextmanager
def _saving(journal: Replay) -> Iterator[None]:
    """Ctrl-C keeps the last chunks too."""
    try:
        yield
    except KeyboardInterrupt:
        if isinstance(journal, FileJournal):
            journal.write()
        raise


@contextlib.contextmanager
def _progress(doing: str) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    is_seen = console.file.isatty() and cluster.is_leader()
    with Progress(console=console, transient=True, disable=not is_seen) as bar:
        task = bar.add_task(doing, total=1)
        yield lambda share: bar.update(task, completed=share)
