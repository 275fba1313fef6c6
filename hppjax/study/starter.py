"""What `hppjax init` writes."""

import os
from pathlib import Path

import jax
import polars as pl

from hppjax.core.csv_text import UTC_FORMAT
from hppjax.core.errors import InputError
from hppjax.data.history import columns_of
from hppjax.runtime.staging import staging
from hppjax.scenarios.drawing import sample
from hppjax.study.data import SAMPLE_NAME
from hppjax.study.file import built_in_study
from hppjax.study.outline import template_text

_STARTER_NAMES = ("study.toml", SAMPLE_NAME)


def write_starter(folder: Path) -> list[Path]:
    """A commented study and a synthetic year for it to read. Overwrites nothing."""
    paths = [folder / name for name in _STARTER_NAMES]
    for path in filter(os.path.lexists, paths):
        raise InputError(f"{path} exists already. Move it away, or choose another folder.")
    study = built_in_study()
    with jax.enable_x64(jax.default_backend() == "cpu"):
        history = sample(study.scenarios, study.market)
    table = pl.DataFrame({"time": history.time} | columns_of(history))
    with staging(folder) as scratch:
        study_path, data_path = (scratch / name for name in _STARTER_NAMES)
        study_path.write_text(template_text(), "utf-8")
        data_path.write_bytes(
            table.write_csv(datetime_format=UTC_FORMAT, float_precision=4).encode()
        )
    return paths
