"""End at once on SIGTERM, as a scheduler asks before it kills, and keep what is finished."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

_STATUS = 128 + signal.SIGTERM  # as a shell reports it


@contextlib.contextmanager
def on_termination(save: Callable[[], None]) -> Iterator[None]:
    """SIGTERM calls `save` and ends the process, on a thread of its own.

    Python's handlers wait for the main thread, which may be compiling for a minute, or waiting for
    a process that has already ended.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if sys.platform == "win32" or not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    earlier = signal.set_wakeup_fd(writer)  # which gets each signal's number as it arrives
    signal.signal(signal.SIGTERM, lambda *_: None)
    watcher = threading.Thread(target=_watch, args=(reader, save), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.set_wakeup_fd(earlier)
        os.write(writer, b"\0")
        watcher.join()
        os.close(reader)
        os.close(writer)


def _watch(reader: int, save: Callable[[], None]) -> None:
    while number := os.read(reader, 1)[0]:
        if number == signal.SIGTERM:
            try:
                save()
                print("Error: Terminated.", file=sys.stderr, flush=True)
            finally:
                os._exit(_STATUS)  # an orderly exit would wait for the running chunks
