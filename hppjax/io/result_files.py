"""The layout of a result folder, and writing one."""

import contextlib
import datetime as dt
import json
import shutil
from pathlib import Path
from typing import Any

import polars as pl

from hppjax.io.csv_text import write_for_spreadsheets
from hppjax.io.staging import staging

FORMAT_VERSION = 1
MANIFEST_NAME, REPORT_NAME = "manifest.json", "report.html"
# Each command's tables, the main one first. No two share a name, so one folder can hold all.
STEMS = {
    "backtest": ("scenarios", "traces", "days"),
    "sweep": ("sweep",),
    "size": ("sizing", "surface"),
}


def manifest_of(command: str, stems: list[str], about: dict[str, Any]) -> dict[str, Any]:
    tables = [f"{stem}.{suffix}" for stem in stems for suffix in ("parquet", "csv")]
    return {
        "format_version": FORMAT_VERSION,
        "hppjax_version": about["versions"]["hppjax"],
        "command": command,
        "created": dt.datetime.now(dt.UTC).isoformat(),
        "files": [*tables, MANIFEST_NAME, REPORT_NAME],
    } | about


def write_result(
    folder: Path, tables: dict[str, pl.DataFrame], manifest: dict[str, Any], report: str
) -> None:
    """Every Parquet file holds the manifest too, so it can be told from another run's."""
    command, text = manifest["command"], json.dumps(manifest, indent=2, ensure_ascii=False)
    with staging(folder, _obsolete(folder, command)) as scratch:
        for stem, table in tables.items():
            try:
                table.write_parquet(scratch / f"{stem}.parquet", metadata={"hppjax": text})
                write_for_spreadsheets(table, scratch / f"{stem}.csv")
            except pl.exceptions.PolarsError as error:
                raise OSError(str(error)) from None
        (scratch / MANIFEST_NAME).write_text(text + "\n", "utf-8")
        (scratch / REPORT_NAME).write_text(report, "utf-8")
        if latest_command(folder) not in (None, command) and (folder / REPORT_NAME).is_file():
            shutil.copyfile(folder / REPORT_NAME, scratch / f"report-{latest_command(folder)}.html")


def latest_command(folder: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        command = json.loads((folder / MANIFEST_NAME).read_text("utf-8-sig"))["command"]
        return command if command in STEMS else None
    return None


def manifest_in(path: Path) -> dict[str, Any]:
    with path.open("rb") as handle:  # by name, polars would take brackets for a glob
        return dict(json.loads(pl.read_parquet_metadata(handle)["hppjax"]))


def _obsolete(folder: Path, command: str) -> list[str]:
    """What this command wrote the last time. Any other file is the user's, whatever its name."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, pl.exceptions.PolarsError):
        written = manifest_in(folder / f"{STEMS[command][0]}.parquet")["files"]
        own = [f"{stem}.{suffix}" for stem in STEMS[command] for suffix in ("parquet", "csv")]
        return [name for name in own if name in written] + [f"report-{command}.html"]
    return []
