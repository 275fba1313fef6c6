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
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from hppjax.runtime import fingerprints, kernels, native
from hppjax.runtime.cache import entries_folder, read_entry, write_entry
from hppjax.runtime.memory import planned_bytes

_CUSTOM_CALL = re.compile(r'custom_call @("[^"]*"|[^\s(]+)')
_LAPACK = "lapack_"
# Those that `load` can make ready in a process that has not traced them, and a mere hint.
_KNOWN_TARGETS = (kernels.PREFIX, _LAPACK, "Sharding")
_UNKNOWN_OPTIONS: set[str] = set()
# An executable that came from JAX's own cache lacks its kernels when it is serialised again. So
# what is kept here must stay out of there, which only a private switch can see to.
_JAX_KEEPS_FROM = "jax_persistent_cache_min_compile_time_secs"
_SWITCHES = getattr(jax.config, "_value_holders", {})


class Executable(NamedTuple):
    compiled: jax.stages.Compiled
    needed_bytes: int


def entry_of(key: str) -> Path | None:
    """Where a program is kept, if anywhere. `key` must differ for any two."""
    can_keep = fingerprints.HAS_SOURCE and callable(_SWITCHES.get(_JAX_KEEPS_FROM))
    folder = entries_folder() if can_keep else None
    return folder and folder / key


def compile_and_keep(
    function: Callable[..., Any], leaves: Sequence[Any], options: dict[str, Any], path: Path | None
) -> Executable:
    function.__name__ += "_kept" if path else ""  # so that JAX's cache has no such entry
    with _on_this_thread("jax_traceback_in_locations_limit", 0):  # a third of the time of lowering
        lowered = jax.jit(function).lower(*leaves)
    if path is None:
        return _compiled(lowered, options)
    targets = {name.strip('"') for name in _CUSTOM_CALL.findall(lowered.as_text())}
    if not all(target.startswith(_KNOWN_TARGETS) for target in targets):  # such as a callback
        return _compiled(lowered, options)
    with _on_this_thread(_JAX_KEEPS_FROM, math.inf):
        executable = _compiled(lowered, options)
    _keep(path, executable, targets)
    return executable


def _on_this_thread(setting: str, value: Any) -> contextlib.AbstractContextManager:
    switch = _SWITCHES.get(setting)
    return switch(value) if callable(switch) else contextlib.nullcontext()


def _compiled(lowered: jax.stages.Lowered, wanted: dict[str, Any]) -> Executable:
    """With those of the options that this XLA has."""
    options = {name: value for name, value in wanted.items() if name not in _UNKNOWN_OPTIONS}
    try:
        compiled = lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not (unknown := [name for name in options if name in str(error)]):
            raise
        _UNKNOWN_OPTIONS.update(unknown)
        return _compiled(lowered, wanted)
    return Executable(compiled, planned_bytes(compiled))


def _keep(path: Path, executable: Executable, targets: set[str]) -> None:
    # Not every backend can serialise, and not every tree be pickled.
    with contextlib.suppress(Exception):
        serialised = serialize(executable.compiled)
        if fingerprints.is_source_unchanged():
            write_entry(path, pickle.dumps((serialised, executable.needed_bytes, targets)))


def load(path: Path | None, device: jax.Device) -> Executable | None:
    if path is None or (content := read_entry(path)) is None:
        return None
    with contextlib.suppress(Exception):  # whatever it is, compiling anew heals it or reports it
        (code, in_tree, out_tree), needed_bytes, targets = pickle.loads(content)
        if any(target.startswith(_LAPACK) for target in targets):
            _load_lapack()
        if all(map(native.register, targets)):
            compiled = deserialize_and_load(code, in_tree, out_tree, device.client, [device])
            return Executable(compiled, needed_bytes)
    return None


def _load_lapack() -> None:
    """JAX does so when it first lowers such a call."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))
