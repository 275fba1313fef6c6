"""How much memory there is, and how much a compiled program needs."""

import contextlib
import ctypes
import functools
import os
import sys
import weakref
from pathlib import Path
from typing import Any

import jax

_USABLE_SHARE = 0.8
_ASSUMED_BYTES = 16e9  # where the system does not say
_CGROUPS = Path("/sys/fs/cgroup")
# Asking takes longer than a small backtest.
_NEEDED_BYTES: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


@functools.cache
def usable_host_bytes() -> float:
    total = _ASSUMED_BYTES
    ask = {"win32": _windows_bytes, "darwin": _macos_bytes}.get(sys.platform, _posix_bytes)
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = max(ask(), 0) or total
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):  # absent, or "max"
            total = min(total, int(path.read_text()))
    return _USABLE_SHARE * total


def _posix_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _macos_bytes() -> int:
    """Zero if the call fails."""
    total, size = ctypes.c_uint64(), ctypes.c_size_t(8)
    arguments = ctypes.pointer(total), ctypes.pointer(size), None, ctypes.c_size_t(0)
    ctypes.CDLL(None).sysctlbyname(b"hw.memsize", *arguments)
    return total.value


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("own_bytes", ctypes.c_uint32),
        ("load_percent", ctypes.c_uint32),
        ("physical_bytes", ctypes.c_uint64),
        ("other_bytes", ctypes.c_uint64 * 6),
    )


def _windows_bytes() -> int:
    """Zero if the call fails."""
    status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
    ctypes.CDLL("kernel32").GlobalMemoryStatusEx(ctypes.pointer(status))
    return status.physical_bytes


def _limit_files() -> list[Path]:
    """Where Linux keeps the limits that a container or a job scheduler has set."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    files = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                files.append(_CGROUPS / folder / "memory.max")
            elif "memory" in controllers:
                files.append(_CGROUPS / "memory" / folder / "memory.limit_in_bytes")
    return files


def usable_device_bytes(device: jax.Device) -> float:
    """Infinite for a CPU, which has no memory of its own."""
    return _USABLE_SHARE * (device.memory_stats() or {}).get("bytes_limit", float("inf"))


def needed_bytes(traced: Any) -> int:
    """On each device, as the compiler plans it. The traced program stays compiled for its call."""
    if traced.jaxpr not in _NEEDED_BYTES:
        _NEEDED_BYTES[traced.jaxpr] = planned_bytes(traced.lower().compile())
    return _NEEDED_BYTES[traced.jaxpr]


def planned_bytes(compiled: jax.stages.Compiled) -> int:
    plan = compiled.memory_analysis()
    return 0 if plan is None else plan.temp_size_in_bytes + plan.output_size_in_bytes


def in_gigabytes(size_bytes: float) -> str:
    return f"{size_bytes / 1e9:,.0f} GB" if size_bytes >= 1e11 else f"{size_bytes / 1e9:.3g} GB"
