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
from hppjax.io.writing import write_results, write_sizing, write_sweeps
from hppjax.report.searches import print_sizing, print_sweeps
from hppjax.report.terminal import print_comparison
from hppjax.study import Study, run_study, size_study, sweep_study


class _Command(NamedTuple):
    doing: str
    run: Callable[[Study, Running], Any]
    show: Callable[[Any, Console], None]
    write: Callable[[Any, Path], Path]


_COMMANDS = {
    "backtest": _Command("Backtesting", run_study, print_comparison, write_results),
    "sweep": _Command("Sweeping", sweep_study, print_sweeps, write_sweeps),
    "size": _Command("Sizing", size_study, print_sizing, write_sizing),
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
                done = command.run(study, running)
        with cluster.failing_together():
            if cluster.is_leader():
                command.show(done, Console())
            if request.out is not None and isinstance(journal, FileJournal):
                with _saving(journal):
                    typer.echo(f"Wrote {command.write(done, request.out)}")
                journal.discard()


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
