"""Writing files whole or not at all."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import polars as pl

from hppjax.engine.result import Result
from hppjax.errors import InputError
from hppjax.history import columns_of
from hppjax.io.study_file import built_in_study, template_text
from hppjax.scenarios import sample
from hppjax.sizing.space import Sizes
from hppjax.study import Comparison, Sized, Study, Sweeps

FORMAT_VERSION = 1
RESULTS_NAME = "scenarios.parquet"
_STARTER_NAMES = ("study.toml", "synthetic_history.csv")
_UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those of `folder` once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".unfinished-") as scratch:
            yield Path(scratch)
            for file in list(Path(scratch).iterdir()):
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
                file.replace(folder / file.name)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = (
            "it is not a folder" if folder.is_file() else getattr(error, "strerror", None) or error
        )
        raise InputError(f"Cannot write to {folder}: {cause}. Choose another folder.") from None


def check_writable(folder: Path) -> None:
    """Fail before a run, not after it. Leaves nothing behind."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with _staging(existing):
        pass


def write_results(comparison: Comparison, folder: Path) -> Path:
    """One row per strategy and scenario. docs/studies.md describes the formats."""
    about = {
        "notices": comparison.base_case.notices,
        "strategy_notices": {name: comparison.notices_of(name) for name in comparison.results},
    }
    tables = {name: result.to_polars() for name, result in comparison.results.items()}
    about = _about(comparison.study, comparison.base_case) | about
    return _write(tables, about, folder / RESULTS_NAME)


def write_sweeps(sweeps: Sweeps, folder: Path) -> Path:
    """One row per strategy, point and scenario."""
    results = {name: sweep.result for name, sweep in sweeps.by_strategy.items()}
    about = _about(sweeps.study, next(iter(results.values()))) | {
        "parameters": list(dict.fromkeys(k for s in sweeps.by_strategy.values() for k in s.grid)),
        "strategy_notices": {name: result.notices for name, result in results.items()},
    }
    tables = {name: sweep.to_polars() for name, sweep in sweeps.by_strategy.items()}
    return _write(tables, about, folder / "sweep.parquet")


def write_sizing(sized: Sized, folder: Path) -> Path:
    """One row per evaluation, and the answer in the metadata."""
    sizing, result = sized.sizing, sized.sizing.outcome.result
    about = _about(sized.study, result) | {
        "sizes": Sizes.of(sizing.plant)._asdict(),
        "objective": sizing.outcome.objective,
        "fresh_objective": sizing.fresh.objective,
        "marginal_values": sizing.marginal_values,
        "active_bounds": sizing.active_bounds,
        "has_converged": sizing.has_converged,
        "foresight": result.foresight,
        "in_sample": result.in_sample,
        "notices": sizing.notices,
    }
    return _write({sized.request.strategy: sizing.to_polars()}, about, folder / "sizing.parquet")


def _about(study: Study, result: Result) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "hppjax_version": metadata.version("hppjax"),
        "currency": study.market.currency,
        "hours": result.hours,
    }


def _write(by_strategy: dict[str, pl.DataFrame], about: dict[str, Any], path: Path) -> Path:
    parts = [
        table.select(pl.lit(k).alias("strategy"), pl.all()) for k, table in by_strategy.items()
    ]
    table = pl.concat(parts, how="diagonal")
    with _staging(path.parent) as scratch:
        table.write_parquet(scratch / path.name, metadata={"hppjax": json.dumps(about)})
    return path


def csv_pieces(frame: pl.DataFrame) -> Iterator[str]:
    """A frame with UTC times as CSV text, a part at a time."""
    for index, piece in enumerate(frame.iter_slices(100_000)):
        yield piece.write_csv(include_header=index == 0, datetime_format=_UTC_FORMAT)


def write_starter(folder: Path) -> list[Path]:
    """A commented study and a synthetic year for it to read. Overwrites nothing."""
    paths = [folder / name for name in _STARTER_NAMES]
    for path in filter(os.path.lexists, paths):
        raise InputError(f"{path} exists already. Move it away, or choose another folder.")
    study = built_in_study()
    history = sample(study.scenarios, study.market)
    table = pl.DataFrame({"time": history.time} | columns_of(history))
    with _staging(folder) as scratch:
        study_path, data_path = (scratch / name for name in _STARTER_NAMES)
        study_path.write_text(template_text(), "utf-8")
        table.write_csv(data_path, datetime_format=_UTC_FORMAT, float_precision=4)
    return paths
