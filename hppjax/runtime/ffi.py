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
from typing import Any

import jax

from hppjax.runtime.kernels import OUT_OF_MEMORY, Kernel, code_of, loaded

_API_VERSION = 0, 3
# Of an `XLA_FFI_CallFrame`, in words. `_ARGUMENTS` and `_RESULTS` are structs of five words.
_EXTENSION, _API, _ARGUMENTS, _RESULTS, _FRAME_WORDS = 1, 2, 5, 10, 21
_METADATA_QUERY, _ERROR_CREATE, _INTERNAL_ERROR = 1, 6, 13
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_Words = ctypes.POINTER(ctypes.c_int64)

# The first argument of a call is (lanes, lanes of a task), in int32. The calling thread takes
# tasks like any other, so it waits only for those that have begun, and a busy pool cannot hang it.
_SHARING = """
%Job = type {i64, i64, i64, i64, i64, ptr, ptr, ptr, i64}
; next lane, lanes done, holders, lanes, lanes of a task, kernel, given, found, failed
declare ptr @malloc(i64)
declare void @free(ptr)

define internal ptr @word(ptr %of, i64 %index) {
  %at = getelementptr ptr, ptr %of, i64 %index
  %word = load ptr, ptr %at
  ret ptr %word
}

define internal void @take_tasks(ptr %job) {
  %fixed.at = getelementptr i64, ptr %job, i64 3
  %fixed = load {i64, i64, ptr, ptr, ptr}, ptr %fixed.at
  %lanes = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 0
  %size = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 1
  %kernel = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 2
  %given = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 3
  %found = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 4
  %done.at = getelementptr i64, ptr %job, i64 1
  %failed.at = getelementptr i64, ptr %job, i64 8
  br label %take
take:
  %first = atomicrmw add ptr %job, i64 %size seq_cst
  %is_task = icmp slt i64 %first, %lanes
  br i1 %is_task, label %run, label %end
run:
  %beyond = add i64 %first, %size
  %is_whole = icmp slt i64 %beyond, %lanes
  %stop = select i1 %is_whole, i64 %beyond, i64 %lanes
  %status = call i32 %kernel(ptr %given, ptr %found, i64 %first, i64 %stop)
  atomicrmw or ptr %failed.at, i32 %status seq_cst
  %count = sub i64 %stop, %first
  atomicrmw add ptr %done.at, i64 %count seq_cst
  br label %take
end:
  ret void
}

define internal void @let_go(ptr %job) {
  %holders.at = getelementptr i64, ptr %job, i64 2
  %holders = atomicrmw sub ptr %holders.at, i64 1 seq_cst
  %is_last = icmp eq i64 %holders, 1
  br i1 %is_last, label %last, label %end
last:
  call void @free(ptr %job)
  br label %end
end:
  ret void
}

define internal void @help(ptr %job) {
  call void @take_tasks(ptr %job)
  call void @let_go(ptr %job)
  ret void
}

; Calls the API's function in this word, on a struct of a size, no extension, and three words.
define internal i1 @ask(ptr %frame, i64 %index, i64 %size, ptr %a, ptr %b, ptr %c) {
  %api = call ptr @word(ptr %frame, i64 2)
  %function = call ptr @word(ptr %api, i64 %index)
  %s0 = insertvalue {i64, ptr, ptr, ptr, ptr} zeroinitializer, i64 %size, 0
  %s1 = insertvalue {i64, ptr, ptr, ptr, ptr} %s0, ptr %a, 2
  %s2 = insertvalue {i64, ptr, ptr, ptr, ptr} %s1, ptr %b, 3
  %s3 = insertvalue {i64, ptr, ptr, ptr, ptr} %s2, ptr %c, 4
  %struct = alloca {i64, ptr, ptr, ptr, ptr}
  store {i64, ptr, ptr, ptr, ptr} %s3, ptr %struct
  %error = call ptr %function(ptr %struct)
  %is_done = icmp eq ptr %error, null
  ret i1 %is_done
}

; Returns 0 unless memory ran out.
define i32 @share(ptr %frame, ptr %kernel, ptr %yield) {
start:
  %threads.at = alloca i64
  %arguments = call ptr @word(ptr %frame, i64 9)
  %given = getelementptr ptr, ptr %arguments, i64 1
  %found = call ptr @word(ptr %frame, i64 14)
  %buffer = call ptr @word(ptr %arguments, i64 0)
  %data = call ptr @word(ptr %buffer, i64 3)
  %size.at = getelementptr i32, ptr %data, i64 1
  %lanes.32 = load i32, ptr %data
  %size.32 = load i32, ptr %size.at
  %lanes = sext i32 %lanes.32 to i64
  %size = sext i32 %size.32 to i64
  %is_small = icmp sle i64 %lanes, %size
  br i1 %is_small, label %alone, label %make
alone:
  %status = call i32 %kernel(ptr %given, ptr %found, i64 0, i64 %lanes)
  ret i32 %status
make:
  %job = call ptr @malloc(i64 72)
  %lacks_room = icmp eq ptr %job, null
  br i1 %lacks_room, label %alone, label %fill
fill:
  %j0 = insertvalue %Job zeroinitializer, i64 1, 2
  %j1 = insertvalue %Job %j0, i64 %lanes, 3
  %j2 = insertvalue %Job %j1, i64 %size, 4
  %j3 = insertvalue %Job %j2, ptr %kernel, 5
  %j4 = insertvalue %Job %j3, ptr %given, 6
  %j5 = insertvalue %Job %j4, ptr %found, 7
  store %Job %j5, ptr %job
  %done.at = getelementptr i64, ptr %job, i64 1
  %holders.at = getelementptr i64, ptr %job, i64 2
  %failed.at = getelementptr i64, ptr %job, i64 8
  %context = call ptr @word(ptr %frame, i64 3)
  store i64 1, ptr %threads.at
  call i1 @ask(ptr %frame, i64 18, i64 32, ptr %context, ptr %threads.at, ptr null) ; NumThreads
  %threads = load i64, ptr %threads.at
  br label %count
count:
  %working = phi i64 [1, %fill], [%more, %invite]
  %covered = mul i64 %working, %size
  %has_task = icmp slt i64 %covered, %lanes
  %has_thread = icmp slt i64 %working, %threads
  %wants_more = and i1 %has_task, %has_thread
  br i1 %wants_more, label %invite, label %work
invite:
  %more = add i64 %working, 1
  atomicrmw add ptr %holders.at, i64 1 seq_cst
  %will = call i1 @ask(ptr %frame, i64 17, i64 40, ptr %context, ptr @help, ptr %job) ; Schedule
  br i1 %will, label %count, label %refused
refused:
  call void @let_go(ptr %job)
  br label %work
work:
  call void @take_tasks(ptr %job)
  br label %check
check:
  %done = load atomic i64, ptr %done.at seq_cst, align 8
  %is_done = icmp eq i64 %done, %lanes
  br i1 %is_done, label %end, label %wait
wait:
  call i32 %yield()
  br label %check
end:
  %failed = load i32, ptr %failed.at
  call void @let_go(ptr %job)
  ret i32 %failed
}
"""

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
    return loaded("share", _SHARING)


@functools.cache
def _give_way() -> int | None:
    """The system's function that lets another thread run."""
    is_windows = os.name == "nt"
    return _of(
        ctypes.CDLL("kernel32").SwitchToThread if is_windows else ctypes.CDLL(None).sched_yield
    )


_TARGETS: dict[Kernel, _Target] = {}
_LOCK = threading.Lock()
_IN_PYTHON: set[int] = set()  # the frames of the calls that are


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
