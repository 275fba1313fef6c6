"""Compile a function of arrays, and keep the machine code in the cache."""

import contextlib
import math
import pickle
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from hppjax.runtime import fingerprints
from hppjax.runtime.cache import entries_folder, read_entry, write_entry
from hppjax.runtime.memory import planned_bytes

_CUSTOM_CALL = re.compile(r'custom_call @"?([^\s"(]+)')
_COMPILER_HINTS = {"Sharding", "LayoutConstraint"}
# XLA's older code generator compiles in half the time. Later versions have only the other.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# An executable that came from JAX's own cache lacks its kernels when it is serialised again. So
# what is kept here must stay out of there, which only this private switch can see to.
_JAX_KEEPS_FROM_SECONDS = getattr(jax.config, "_value_holders", {}).get(
    "jax_persistent_cache_min_compile_time_secs"
)


class Executable(NamedTuple):
    compiled: jax.stages.Compiled
    needed_bytes: int

    def run(self, leaves: Sequence[Any]) -> Any:
        return self.compiled(*leaves)


def compiled_or_loaded(
    name: str, key: str, function: Callable[..., Any], leaves: Sequence[Any], device: jax.Device
) -> Executable:
    """`key` names the entry, and must differ for any two programs."""
    can_keep = fingerprints.HAS_SOURCE and callable(_JAX_KEEPS_FROM_SECONDS)
    folder = entries_folder() if can_keep else None
    if folder and (executable := _loaded(folder / key, device)):
        return executable
    function.__name__ = f"{name}_kept" if folder else name  # so that JAX's cache has no such entry
    lowered = jax.jit(function).lower(*leaves)
    targets = set(_CUSTOM_CALL.findall(lowered.as_text())) - _COMPILER_HINTS if folder else set()
    if folder is None or not all(map(_preparation_of, targets)):
        return _compiled(lowered, device)
    with _JAX_KEEPS_FROM_SECONDS(math.inf):  # type: ignore[misc]
        executable = _compiled(lowered, device)
    _keep(folder / key, executable, targets)
    return executable


def _compiled(lowered: jax.stages.Lowered, device: jax.Device) -> Executable:
    options = dict(_CPU_OPTIONS) if device.platform == "cpu" else {}
    try:
        compiled = lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not (unknown := [name for name in options if name in str(error)]):
            raise
        _CPU_OPTIONS.pop(unknown[0], None)
        return _compiled(lowered, device)
    return Executable(compiled, planned_bytes(compiled))


def _keep(path: Path, executable: Executable, targets: set[str]) -> None:
    # Not every backend can serialise, and not every tree be pickled.
    with contextlib.suppress(Exception):
        serialised = serialize_executable.serialize(executable.compiled)
        if fingerprints.is_source_unchanged():
            write_entry(path, pickle.dumps((serialised, executable.needed_bytes, targets)))


def _loaded(path: Path, device: jax.Device) -> Executable | None:
    if (content := read_entry(path)) is None:
        return None
    with contextlib.suppress(Exception):  # whatever it is, compiling anew heals it or reports it
        (code, in_tree, out_tree), needed_bytes, targets = pickle.loads(content)
        for target in targets:
            _preparation_of(target)()  # type: ignore[misc]
        load = serialize_executable.deserialize_and_load
        return Executable(load(code, in_tree, out_tree, device.client, [device]), needed_bytes)
    return None


def _preparation_of(target: str) -> Callable[[], Any] | None:
    """What a process that has not traced a custom call must do first. None if it cannot run it."""
    if target.startswith("lapack_"):
        return _load_lapack
    return None


def _load_lapack() -> None:
    """JAX does so when it first lowers such a call."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))
