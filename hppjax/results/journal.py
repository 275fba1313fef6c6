"""A run's finished work on disk, so that it can go on after a kill.

Each file holds the records of a few seconds and their checksum, and is named after the one before.
So a damaged file, or one from another run in the same folder, can only end the chain early.
"""

import hashlib
import io
import json
import shutil
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hppjax.core.errors import InputError
from hppjax.engine.running import Journal, Record
from hppjax.runtime.staging import staging

_SECONDS_BETWEEN_WRITES = 2.0
_CHECKSUM_BYTES = 32
_IDENTITY_NAME = "run.json"


class FileJournal(Journal):
    def __init__(self, folder: Path, identity: dict[str, str], *, restart: bool) -> None:
        """Refuses a folder that another study, or other data, left unfinished."""
        super().__init__()
        self.folder, self.identity = folder, identity
        self.unwritten: list[Record] = []
        self.written_at, self.writing = time.monotonic(), threading.Lock()
        self.next_name = _name_after(json.dumps(identity).encode())
        if restart:
            self.discard()
        self._check_identity()
        while part := self._read_next():
            self.earlier += part

    def record(self, record: Record) -> None:
        with self.writing:
            self.unwritten.append(record)
        if time.monotonic() - self.written_at >= _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        with self.writing:
            if not self.unwritten:
                return
            content = packed(self.unwritten)
            with staging(self.folder) as scratch:
                if not (self.folder / _IDENTITY_NAME).exists():
                    (scratch / _IDENTITY_NAME).write_text(json.dumps(self.identity))
                (scratch / self.next_name).write_bytes(content + _checksum(content))
            self.unwritten, self.next_name = [], _name_after(content)
            self.written_at = time.monotonic()

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _check_identity(self) -> None:
        try:
            earlier = dict(json.loads((self.folder / _IDENTITY_NAME).read_text()))
        except (OSError, ValueError, TypeError):
            return
        if changed := [name for name, value in self.identity.items() if earlier.get(name) != value]:
            raise InputError(
                f"{self.folder.parent} holds an unfinished run, and the {changed[0]} has changed "
                "since. Change it back to go on, pass --restart to drop that run, or choose "
                "another folder."
            )

    def _read_next(self) -> list[Record]:
        try:
            whole = (self.folder / self.next_name).read_bytes()
        except OSError:
            return []
        content, checksum = whole[:-_CHECKSUM_BYTES], whole[-_CHECKSUM_BYTES:]
        if _checksum(content) != checksum:
            return []
        self.next_name = _name_after(content)
        return unpacked(content)


def packed(records: Iterable[Record]) -> bytes:
    arrays = {f"{i} {name}": v for i, record in enumerate(records) for name, v in record.items()}
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpacked(content: bytes) -> list[Record]:
    records: dict[str, Record] = {}
    with np.load(io.BytesIO(content)) as arrays:
        for key, values in arrays.items():
            number, name = key.split(" ", 1)
            records.setdefault(number, {})[name] = values
    return list(records.values())


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _name_after(content: bytes) -> str:
    return f"{_checksum(content).hex()[:24]}.part"
