"""What differs on Windows and macOS, with mocks of their system calls."""

import ctypes
import os
import struct
import types

import pytest

from hppjax.runtime import memory
from hppjax.runtime.staging import staging

TOTAL_BYTES = 48 * 2**30


def fill_memory_status(status):
    assert ctypes.string_at(status, 4) == struct.pack("I", 64)  # or Windows refuses the call
    ctypes.memmove(status, struct.pack("II7Q", 64, 50, TOTAL_BYTES, *range(6)), 64)
    return 1


def fill_sysctl(name, value, size, new, new_size):
    assert (name, size[0], new) == (b"hw.memsize", 8, None)
    value[0] = TOTAL_BYTES
    return 0


@pytest.mark.parametrize(
    ("platform", "calls", "total_bytes"),
    [
        ("win32", {"GlobalMemoryStatusEx": fill_memory_status}, TOTAL_BYTES),
        ("darwin", {"sysctlbyname": fill_sysctl}, TOTAL_BYTES),
        ("win32", {"GlobalMemoryStatusEx": lambda status: 0}, 16e9),
        ("darwin", {"sysctlbyname": lambda *arguments: -1}, 16e9),
    ],
)
def test_the_memory_limit_is_the_machines_own(monkeypatch, platform, calls, total_bytes):
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(memory, "_limit_files", list)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: types.SimpleNamespace(**calls))
    assert memory.usable_host_bytes.__wrapped__() == 0.8 * total_bytes


def test_results_are_never_written_in_a_private_folder(monkeypatch, tmp_path):
    """On Windows the mode 0o700 makes an access list that files inherit, and keep when moved."""
    modes, mkdir = [], os.mkdir

    def recording(path, mode=0o777):
        modes.append(mode)
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", recording)
    with staging(tmp_path / "results") as scratch:
        (scratch / "report.html").write_text("new")
    assert set(modes) == {0o777}
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["report.html"]
