"""Less waiting for the compiler, in a command or a search that runs each program a few times."""

import contextlib
import contextvars
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from hppjax.runtime.cores import as_on_this_thread, core_count

_MOST_QUICK_STEPS = 2**20  # about 120 hourly years, which then lose at most 0.2 s
_MOST_ROUGH_CELLS = 2**16
# XLA's older code generator, where it still has one, compiles in two thirds of the time. Its loops
# over many lanes may take three times as long.
_OLDER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_QUICK = _OLDER | {"xla_backend_optimization_level": 1}
_ROUGH = _OLDER | {"xla_backend_optimization_level": 0}

_STEPS: contextvars.ContextVar[float | None] = contextvars.ContextVar("steps", default=None)
_AHEAD: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("ahead")
_STOPS = contextvars.ContextVar("stops", default=False)


class _CompiledError(Exception):
    """Leaves a rehearsal."""


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def compiling_for(steps: float = math.inf) -> contextlib.AbstractContextManager[None]:
    """For work that is not repeated, and whose loops run so many steps, over all their lanes."""
    return _setting(_STEPS, steps)


def is_short(steps: float) -> bool:
    return steps <= _MOST_QUICK_STEPS


def haste() -> tuple[bool, bool]:
    """Whether loops, and whether other programs, are to compile quickly."""
    steps = _STEPS.get()
    return steps is not None and is_short(steps), steps is not None


def cpu_options(is_loop: bool, largest_cells: int) -> dict[str, Any]:
    """`largest_cells` is the size of the program's largest argument."""
    for_loops, for_others = haste()
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    if is_loop:
        return _QUICK if for_loops else {}
    return _ROUGH if for_others and largest_cells <= _MOST_ROUGH_CELLS else {}


@contextlib.contextmanager
def compiling_ahead(tasks: Sequence[Callable[[], Any]], devices: Sequence[Any]) -> Iterator[None]:
    """Once a loop must be compiled, spare cores do `tasks`, for the programs that those compile."""
    spare = core_count() - 1 if len(devices) == 1 else 0  # several must be called in one order
    once = threading.Lock()
    pool, carried = ThreadPoolExecutor(max(spare, 1)), list(map(as_on_this_thread, tasks))

    def start() -> None:
        if spare and once.acquire(blocking=False):
            for task in carried:
                pool.submit(task)  # the work itself will meet any error, and report it

    try:
        with _setting(_AHEAD, start):
            yield
    finally:
        pool.shutdown(cancel_futures=True)


def rehearse(task: Callable[..., Any], *arguments: Any) -> None:
    """Go as far as to compile its first loop."""
    with contextlib.suppress(_CompiledError), _setting(_STOPS, True):
        task(*arguments)


def before_compiling_a_loop() -> None:
    _AHEAD.get(lambda: None)()


def before_running_a_loop() -> None:
    if _STOPS.get():
        raise _CompiledError
