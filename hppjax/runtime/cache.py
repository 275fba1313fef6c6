"""The folder in which compiled code is kept from one process to the next.

Nothing that goes wrong here ends a run: what cannot be read or written is compiled again.
"""

import contextlib
import hashlib
import os
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from hppjax.runtime.kernels import user_cache_folder

_MOST_BYTES = 10**9
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ENTRIES = "hppjax-programs"
_JAX_CANNOT_READ = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def default_folder() -> Path | None:
    with contextlib.suppress(RuntimeError):  # no home
        return user_cache_folder()
    return None


def cache_folder() -> Path | None:
    """JAX's own settings win. None if nothing is to be kept, or not on this machine's disks."""
    config = jax.config.values
    given = config["jax_compilation_cache_dir"]
    if not config["jax_enable_compilation_cache"] or given == "" or "://" in str(given):
        return None
    folder = default_folder() if given is None else Path(given)
    with contextlib.suppress(OSError):
        if folder is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return folder
    return None


def entries_folder() -> Path | None:
    """None if anyone else could write to it, since what it holds is run as code."""
    with contextlib.suppress(OSError):
        if (outer := cache_folder()) is not None:
            (folder := outer / _ENTRIES).mkdir(mode=0o700, exist_ok=True)
            about = folder.stat()
            if os.name != "posix" or (about.st_uid == os.getuid() and not about.st_mode & 0o022):
                return folder
    return None


def read_entry(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(path, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # its last use
    return content


def write_entry(path: Path, content: bytes) -> None:
    """Whole or not at all, whatever other processes do."""
    with contextlib.suppress(OSError):
        handle, scratch = tempfile.mkstemp(dir=path.parent, prefix=".writing-")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            Path(scratch).replace(path)
        finally:
            Path(scratch).unlink(missing_ok=True)
    trim(path.parent)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def trim(folder: Path) -> None:
    """Delete the entries that have been unused for longest, until the rest fit."""
    paths = list(folder.glob("*"))
    if folder.parent == default_folder():  # elsewhere, JAX's entries may be another project's
        paths += folder.parent.glob("*-cache")
    entries = []
    for path in paths:
        with contextlib.suppress(OSError):  # another process has just deleted it
            about = path.stat()
            entries.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _most_bytes() -> int:
    """The command line unsets JAX's limit, which needs a further package, and leaves it to this."""
    given = jax.config.values["jax_compilation_cache_max_size"]
    if given < 0:
        given = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", -1))
    return _MOST_BYTES if given < 0 else given


@contextlib.contextmanager
def healing_jax_entries(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry of its own, and never replaces it unless it is deleted.

    The warning names only the function, so all of that function's earlier entries go.
    """
    started, show = time.time(), warnings.showwarning

    def heal(message: Any, *where: Any, **more: Any) -> None:
        named = re.match(_JAX_CANNOT_READ, str(message))
        if not named or not (paths := list(folder.glob(f"{named[1]}-*-cache"))):
            show(message, *where, **more)
            return
        for path in paths:
            with contextlib.suppress(OSError):
                if path.stat().st_mtime < started:
                    path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _JAX_CANNOT_READ)
        warnings.showwarning = heal
        yield
