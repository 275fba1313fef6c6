"""Kernels as handlers of XLA's foreign function interface, with no C compiler.

The structs are those of `xla/ffi/api/c_api.h` in jaxlib. Python answers XLA's questions, and the
first call, for which it may wait until the kernel is compiled. Later calls never meet Python.
"""

import atexit
import contextlib
import ctypes
import functools
import os
import threading
import time
import traceback
from pathlib import Path
from typing import Any

import jax

from hppjax.runtime.kernels import OUT_OF_MEMORY, Kernel, code_of, loaded

_API_VERSION = 0, 3
# Of an `XLA_FFI_CallFrame`, in words. `_ARGUMENTS` and `_RESULTS` are structs of five words.
_EXTENSION, _API, _ARGUMENTS, _RESULTS, _FRAME_WORDS = 1, 2, 5, 10, 21
_METADATA_QUERY, _ERROR_CREATE, _INTERNAL_ERROR = 1, 6, 13
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_Words = ctypes.POINTER(ctypes.c_int64)

# Python takes a question, a call before the kernel's address is known, and a failure.
_HANDLER = """
define ptr @handler(ptr %frame) {{
  %extension.at = getelementptr ptr, ptr %frame, i64 1
  %extension = load ptr, ptr %extension.at
  %kernel = load atomic ptr, ptr inttoptr (i64 {kernel_at} to ptr) seq_cst, align 8
  %is_call = icmp eq ptr %extension, null
  %is_known = icmp ne ptr %kernel, null
  %can_run = and i1 %is_call, %is_known
  br i1 %can_run, label %run, label %slow
run:
  %share = inttoptr i64 {share} to ptr
  %status = call i32 %share(ptr %frame, ptr %kernel, ptr inttoptr (i64 {give_way} to ptr))
  %is_done = icmp eq i32 %status, 0
  br i1 %is_done, label %end, label %slow
end:
  ret ptr null
slow:
  %python = inttoptr i64 {python} to ptr
  %error = call ptr %python(ptr %frame)
  ret ptr %error
}}
"""


class _Target:
    def __init__(self, kernel: Kernel) -> None:
        self.code, self.is_understood = code_of(kernel), False
        self.address = ctypes.c_void_p(self.code.address() if self.code.is_at_hand else None)
        self.python = _Handler(self._in_python)
        addresses = {"kernel_at": ctypes.addressof(self.address), "python": _of(self.python)}
        text = _HANDLER.format(share=_share(), give_way=_give_way(), **addresses)
        handler = _Handler(loaded("handler", text))
        try:
            jax.local_devices(backend="cpu")  # or XLA would put its question off until then
            jax.ffi.register_ffi_target(kernel.name, jax.ffi.pycapsule(handler))
        except RuntimeError:  # no CPU among JAX's platforms, or an XLA that has moved on
            self.is_understood = False

    def _in_python(self, address: int) -> int | None:
        frame = _words(address)
        if frame[_EXTENSION] and _ints(frame[_EXTENSION])[2] == _METADATA_QUERY:
            self._answer(frame)
            return None
        _IN_PYTHON.add(address)
        try:
            self.address.value = self.code.address()
            share = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(_share())
            if share(address, self.address, _give_way()):
                raise MemoryError(OUT_OF_MEMORY)
        except BaseException:  # it cannot pass through XLA
            return _error(frame, traceback.format_exc())
        finally:
            _IN_PYTHON.discard(address)
        return None

    def _answer(self, frame: Any) -> None:
        """Give the version that this was written for, and check what can be checked."""
        version = _ints(_words(frame[_EXTENSION])[3] + 8)
        version[4], version[5] = _API_VERSION
        sizes = frame[0], frame[_ARGUMENTS], frame[_RESULTS]
        self.is_understood = sizes[0] >= 8 * (_FRAME_WORDS - 1) and sizes[1:] == (40, 40)


def _error(frame: Any, text: str) -> int:
    message = ctypes.create_string_buffer(text.encode(errors="replace"))
    struct = (ctypes.c_int64 * 4)(28, 0, ctypes.addressof(message), _INTERNAL_ERROR)
    return _Handler(_words(frame[_API])[_ERROR_CREATE])(struct)


def _words(address: int) -> Any:
    return ctypes.cast(address, _Words)


def _ints(address: int) -> Any:
    return ctypes.cast(address, ctypes.POINTER(ctypes.c_int32))


def _of(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


@functools.cache
def _share() -> int:
    return loaded("share", Path(__file__).with_name("threads.ll").read_text())


@functools.cache
def _give_way() -> int | None:
    """The system's function that lets another thread run."""
    is_windows = os.name == "nt"
    return _of(
        ctypes.CDLL("kernel32").SwitchToThread if is_windows else ctypes.CDLL(None).sched_yield
    )


_TARGETS: dict[Kernel, _Target] = {}
_LOCK = threading.Lock()
_IN_PYTHON: set[int] = set()  # the frames of the calls that `_in_python` has yet to finish


@atexit.register
def _leave_python() -> None:
    """XLA's threads outlive the interpreter, and would wait for it for ever."""
    for target in list(_TARGETS.values()):
        if not target.code.was_interrupted:
            with contextlib.suppress(BaseException):  # a call that needs it has said so
                target.address.value = target.code.address()
    while _IN_PYTHON:
        time.sleep(0.01)


def registered(kernel: Kernel) -> bool:
    """Make it known to XLA by its name. False if this XLA cannot call it."""
    with _LOCK:
        if kernel not in _TARGETS:
            _TARGETS[kernel] = _Target(kernel)
        return _TARGETS[kernel].is_understood
