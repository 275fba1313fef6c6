"""Text that tells compiled programs apart in any process: what they are made of, and for."""

import contextlib
import dataclasses
import datetime as dt
import enum
import functools
import hashlib
import importlib.util
import operator
import os
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from hppjax.runtime.cores import core_count

_PLAIN = {type(None), bool, int, float, str, bytes, dt.date, dt.datetime, dt.timedelta, range}
_CONTAINERS = {tuple, list, dict, type(None)}
_PACKAGES = ("jaxopt", "llvmlite", "numba", "scipy")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_PROCESSOR_FACTS = re.compile(r"^(?:model name|flags|Features|CPU part|isa)\s*:.*", re.MULTILINE)
# Listed once, since a later import may add some. The device is a part of its own.
_SETTINGS = sorted(
    name
    for name in jax.config.values
    if not re.search("cache|_log|traceback|explain|default_device", name)
)
_settings_in = operator.itemgetter(*_SETTINGS)


class ForeignError(Exception):
    """A value may hold code that is not this package's, so no text can stand for it."""


def described(value: Any) -> str:
    """Equal only for values that no traced function could tell apart."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.number | np.bool_ | np.dtype):
        return f"{kind.__name__}:{value.item() if isinstance(value, np.generic) else value!r}"
    if isinstance(value, type | types.FunctionType):
        return _name_of(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        parts = [value.node_data(), *value.children()]
        return f"tree({','.join(map(described, parts))})"
    if isinstance(value, enum.Enum):
        return f"{_name_of(kind)}.{value.name}"
    if kind is frozenset:
        return f"set({','.join(sorted(map(described, value)))})"
    if isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise ForeignError(kind)
    return f"{_name_of(kind)}({','.join(map(described, parts))})"


def holds_foreign_code(tree: Any) -> bool:
    try:
        described(jax.tree.structure(tree))
    except ForeignError:
        return True
    return False


def _name_of(code: Any) -> str:
    """Of a class or a function that the package's source defines once and for all."""
    name = f"{code.__module__}:{code.__qualname__}"
    if code not in _CONTAINERS and (not name.startswith("hppjax.") or "<" in name):
        raise ForeignError(name)
    found: Any = sys.modules.get(code.__module__)
    for part in code.__qualname__.split("."):
        found = getattr(found, part, None)
    if code not in _CONTAINERS and found is not code:  # as after `functools.wraps`
        raise ForeignError(name)
    return name


def settings() -> tuple[Any, ...]:
    """Those of JAX that may change a program, as they are on this thread."""
    return _settings_in(jax.config.values)


def surroundings(device: jax.Device) -> str:
    """All but its function and its arguments that a program depends on."""
    chosen = dict(zip(_SETTINGS, map(str, settings()), strict=True))
    target = device.platform, device.id, device.device_kind, device.client.platform_version
    return repr((_SOURCE, _software(), _processor(), core_count(), target, chosen))


def is_source_unchanged() -> bool:
    """After an edit or an upgrade, a running process may hold a mix of old code and new."""
    return _source_files() == _SOURCE_FILES


def _source_files() -> list[tuple[str, int, int]]:
    files = []
    for folder, _, names in os.walk(Path(__file__).parents[1]):
        for path in (f"{folder}/{name}" for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):  # an editor's lock, or being replaced
                about = os.stat(path)  # noqa: PTH116, in a third of the time
                files.append((path, about.st_size, about.st_mtime_ns))
    return sorted(files)


def _source() -> str | None:
    """None without one, as in a frozen application."""
    digest, root = hashlib.sha256(), str(Path(__file__).parents[1])
    try:
        for path, size, _ in _SOURCE_FILES:
            with open(path, "rb") as file:  # noqa: PTH123
                digest.update(f"{path.removeprefix(root)} {size}".encode() + file.read())
    except OSError:
        return None
    return digest.hexdigest() if _SOURCE_FILES else None


@functools.cache
def _software() -> list[Any]:
    """Other packages by when they were installed: to ask for a version would import them."""
    specs = map(importlib.util.find_spec, _PACKAGES)
    installed = [(s.origin, Path(s.origin).stat().st_mtime_ns) for s in specs if s and s.origin]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return [*versions, *installed, *map(os.environ.get, _VARIABLES)]


@functools.cache
def _processor() -> list[str]:
    """Machines that share a home may differ in their instructions."""
    facts = []
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        facts = _PROCESSOR_FACTS.findall(file.read(8192).partition("\n\n")[0])
    return [platform.machine(), *(facts or [platform.node()])]


_SOURCE_FILES = _source_files()
_SOURCE = _source()
HAS_SOURCE = _SOURCE is not None
