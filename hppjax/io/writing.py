"""Writing files whole or not at all."""

import json
from importlib import metadata
from pathlib import Path
from typing import Any

from hppjax.engine.result import Result
from hppjax.io.staging import staging
from hppjax.sizing.space import Sizes
from hppjax.study import Comparison, Sized, Study, Sweeps

FORMAT_VERSION = 1
RESULTS_NAME = "scenarios.parquet"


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


def _write(by_strategy: dict[str, Any], about: dict[str, Any], path: Path) -> Path:
    import polars as pl

    parts = [
        table.select(pl.lit(k).alias("strategy"), pl.all()) for k, table in by_strategy.items()
    ]
    table = pl.concat(parts, how="diagonal")
    with staging(path.parent) as scratch:
        table.write_parquet(scratch / path.name, metadata={"hppjax": json.dumps(about)})
    return path
