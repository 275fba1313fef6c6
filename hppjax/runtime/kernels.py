"""Numba kernels as machine code: named, compiled once, kept on disk, and loaded without numba.

A kernel is a `numba_parts.kernel_part` that takes

    (arena, options, given, found, first, stop)

and fills in the lanes from `first` up to `stop` of the arrays in `found`. `given` and `found` are
tuples of contiguous arrays. `options` are fixed when it compiles. Its own arrays come from `arena`.
"""

import ast
import contextlib
import ctypes
import functools
import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

WIDTH = 8  # the problems that a kernel on `simd` packs solves at once
ENTRY = "entry"  # int32 (buffers of `given`, buffers of `found`, first, stop): 0, or out of memory
OUT_OF_MEMORY = "A solver ran out of memory. Lower chunk_size."
PREFIX = "hppjax"
_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = 32
_IMPORTED_AT = time.time()
_INTERRUPTED = -signal.SIGINT, 0xC000013A  # a child's status after Ctrl-C; the second on Windows


class Kernel(NamedTuple):
    """Each array is known by its type and its number of axes."""

    function: str  # "module:name"
    options: tuple[Any, ...]  # numbers, and tuples of them
    given: tuple[tuple[str, int], ...]
    found: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, function: str, options: tuple, given: Sequence, found: Sequence) -> "Kernel":
        kinds = (tuple((a.dtype.name, len(a.shape)) for a in arrays) for arrays in (given, found))
        return cls(function, options, *kinds)

    @classmethod
    def named(cls, name: str) -> "Kernel":
        return cls(*ast.literal_eval(name.removeprefix(PREFIX)))

    @property
    def name(self) -> str:
        return PREFIX + repr(tuple(self)).replace(" ", "")


class Code:
    """A kernel on its way. A child process compiles it, while XLA compiles what will call it."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._lock, self._address = kernel, threading.Lock(), 0
        self._object = _stored(kernel)
        self.is_at_hand = self._object is not None
        self._start_child()

    def _start_child(self) -> None:
        self._printed, self.was_interrupted = b"", False
        self._child = threading.Thread(target=self._compile_apart, daemon=True)
        self._child.start()

    def _compile_apart(self) -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")  # not if embedded
        if self.is_at_hand or not is_python:
            return
        path = os.pathsep.join([str(_PACKAGE.parent), *map(str, sys.path)])
        settings = os.environ | {"NUMBA_DISABLE_JIT": "0", "PYTHONPATH": path}
        settings["OPENBLAS_NUM_THREADS"] = "1"
        command = [sys.executable, "-P", "-m", "hppjax.runtime.compiling", self._kernel.name]
        with contextlib.suppress(OSError):
            child = subprocess.run(command, env=settings, input=b"", capture_output=True)
            self._printed, self.was_interrupted = child.stdout, child.returncode in _INTERRUPTED

    def address(self) -> int:
        """Of its `ENTRY`. Waits until it is compiled."""
        with self._lock:
            if not self._address:
                if self.was_interrupted:  # before this call, as in a notebook that goes on
                    self._start_child()
                self._child.join()
                if self.was_interrupted:
                    raise KeyboardInterrupt
                self._object = self._object or _unsealed(self._printed)
                if self._object is None:  # no child could run, or the kernel is at fault
                    from hppjax.runtime.compiling import compile_and_store

                    self._object = _unsealed(compile_and_store(self._kernel))
                self._address = loaded(ENTRY, "", self._object)
        return self._address


_CODES: dict[Kernel, Code] = {}
_CODES_LOCK = threading.Lock()


def code_of(kernel: Kernel) -> Code:
    with _CODES_LOCK:
        if kernel not in _CODES:
            _CODES[kernel] = Code(kernel)
        return _CODES[kernel]


Entry = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)


@functools.cache
def llvm() -> Any:
    from llvmlite import binding  # type: ignore[import-untyped]

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _processor() -> tuple[str, str]:
    try:
        return llvm().get_host_cpu_name(), llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on this system
        return llvm().get_host_cpu_name(), ""


def target_machine(effort: int) -> Any:
    target = llvm().Target.from_triple(llvm().get_process_triple())
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        *_processor(), opt=effort, reloc=reloc, codemodel="jitdefault", jit=True
    )


def loaded(function: str, assembly: str, object_file: bytes | None = None) -> int:
    """The address of a function in either."""
    engine = llvm().create_mcjit_compiler(llvm().parse_assembly(assembly), target_machine(0))
    if object_file:
        engine.add_object_file(llvm().ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    address = engine.get_function_address(function)
    engine.detach()  # or Python's exit could free code that one of XLA's threads is still in
    return address


def sealed(object_file: bytes, sources: Iterable[str]) -> bytes:
    """With a digest of every file that it was made from, and one of all that."""
    stamps = {source: _stamp(Path(source)) for source in sources}
    content = json.dumps(stamps).encode() + b"\n" + object_file
    return _digest(content) + content


def _unsealed(entry: bytes) -> bytes | None:
    """None if it is damaged, or if any of its sources has changed."""
    digest, content = entry[:_DIGEST_BYTES], entry[_DIGEST_BYTES:]
    if digest != _digest(content):
        return None
    stamps, object_file = content.split(b"\n", 1)
    for source, stamp in json.loads(stamps).items():
        if _stamp(Path(source)) != stamp:
            return None
    return object_file


def _stamp(source: Path) -> str:
    content = source.read_bytes()
    if _IMPORTED_AT <= source.stat().st_mtime <= time.time():
        # Old callers would meet a new kernel, or old code be kept under a new stamp.
        raise RuntimeError(f"{source} has changed since hppjax was imported. Start Python again.")
    return _digest(content).hex()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _stored(kernel: Kernel) -> bytes | None:
    for path in _paths(kernel):
        with contextlib.suppress(OSError):
            if object_file := _unsealed(path.read_bytes()):
                return object_file
    return None


def store(kernel: Kernel, entry: bytes) -> None:
    """Whole or not at all, in the first folder that can be written to."""
    for path in _paths(kernel):
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # it is run as code
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                (written := Path(scratch, path.name)).write_bytes(entry)
                written.replace(path)
            return


def _paths(kernel: Kernel) -> list[Path]:
    """Where numba itself would look."""
    key = repr((kernel.name, str(_PACKAGE), sys.prefix, _processor()))
    name = f"{kernel.function.split(':')[1]}-{_digest(key.encode()).hex()[:24]}.kernel"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, name)]
    paths = [_PACKAGE / "runtime" / "__pycache__" / name]
    with contextlib.suppress(RuntimeError):  # a user with no home
        paths.append(user_cache_folder() / "kernels" / name)
    return paths


def user_cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(home or Path.home() / ".cache", "hppjax")
