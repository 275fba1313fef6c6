"""Writing files whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from hppjax.core.errors import InputError

_PREFIX = ".writing-"
_ABANDONED_SECONDS = 24 * 3600


@contextlib.contextmanager
def staging(folder: Path, obsolete: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files replace those of `folder` once all are written.

    The files named in `obsolete` go at the same time. If anything fails, all stays as it was.
    After a kill, either that holds or `newest` finds all the new files.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _finish_interrupted(folder)
        with _scratch_in(folder) as scratch:
            new, old = scratch / "new", scratch / "old"
            new.mkdir()
            old.mkdir()
            yield new
            _swap(folder, new, old, obsolete)
    except OSError as error:
        cause = "it is not a folder" if folder.is_file() else error.strerror or error
        if error.filename and Path(error.filename).parent == folder:
            cause = f"{Path(error.filename).name}: {cause}"
        raise InputError(f"Cannot write to {folder}: {cause}. Choose another folder.") from None


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Not `tempfile`'s, which is private: on Windows its files stay so wherever they are moved."""
    scratch = folder / f"{_PREFIX}{secrets.token_hex(6)}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)  # a later run clears what a scanner holds open


def _swap(folder: Path, new: Path, old: Path, obsolete: Sequence[str]) -> None:
    written = sorted(file.name for file in new.iterdir())
    for name in written:
        with (new / name).open("rb+") as handle:
            os.fsync(handle.fileno())
        if (folder / name).is_dir():
            raise OSError(errno.EISDIR, "it is a folder", str(folder / name))
    earlier = [name for name in {*written, *obsolete} if (folder / name).is_file()]
    for name in set(earlier) & set(written):
        with contextlib.suppress(OSError):  # a link lets the name stay, even if a kill comes now
            os.link(folder / name, old / name)
    placed, new = [], new.rename(new.with_name("ready"))
    try:
        for name in earlier:
            if not (old / name).exists():
                (folder / name).replace(old / name)
        for name in written:
            (new / name).replace(folder / name)
            placed.append(name)
    except BaseException:
        for name in set(placed) - set(earlier):
            (folder / name).unlink()
        for file in old.iterdir():
            if file.name in placed or not (folder / file.name).exists():
                file.replace(folder / file.name)
        raise


def newest(folder: Path, name: str) -> Path:
    """Where a file is, even if a kill came while it was being moved into place."""
    return next(folder.glob(f"{_PREFIX}*/ready/{name}"), folder / name)


def _finish_interrupted(folder: Path) -> None:
    for scratch in folder.glob(f"{_PREFIX}*/"):
        with contextlib.suppress(FileNotFoundError):  # another run's, which has just ended
            is_ready = (scratch / "ready").is_dir()
            for file in list(scratch.glob("ready/*")):
                file.replace(folder / file.name)
            if is_ready or time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch)


def check_writable(folder: Path) -> None:
    """Fail before a run, not after it. Leaves nothing behind."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with staging(existing):
        pass
