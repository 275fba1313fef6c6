"""Less waiting for the compiler, in a command or a search that runs each program a few times."""

import contextlib
import contextvars
import enum
import gc
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from hppjax.runtime.cores import as_on_this_thread, core_count

_MOST_QUICK_STEPS = 2**20  # about 120 hourly years, which then lose at most 0.2 s
_MOST_ROUGH_STEPS = 2**14
_MOST_SMALL_CELLS = 2**16
# XLA's older code generator, where it still has one, compiles in two thirds of the time. Its loops
# over many lanes may take three times as long.
_OLDER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_QUICK = _OLDER | {"xla_backend_optimization_level": 1}
_ROUGH = _OLDER | {"xla_backend_optimization_level": 0}

_STEPS: contextvars.ContextVar[float | None] = contextvars.ContextVar("steps", default=None)
_AHEAD: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("ahead")
_Rehearsal = enum.Enum("_Rehearsal", "NONE STOPS GOES_ON")
_REHEARSAL = contextvars.ContextVar("rehearsal", default=_Rehearsal.NONE)


class Work(enum.Enum):
    """How long a program runs, for the size of its arguments."""

    PASS = enum.auto()  # a few times over them
    FIT = enum.auto()  # hundreds of times
    LOOP = enum.auto()  # the day loop or a solver, for which that size says nothing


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


@contextlib.contextmanager
def collecting_seldom() -> Iterator[None]:
    """Importing and tracing make many objects, and all stay."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 200_000), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def haste() -> int:
    """From 0, for work that may be repeated, to 3, for the shortest."""
    steps = _STEPS.get()
    return 0 if steps is None else 1 + (steps <= _MOST_QUICK_STEPS) + (steps <= _MOST_ROUGH_STEPS)


def cpu_options(work: Work, largest_cells: int) -> dict[str, Any]:
    """`largest_cells` is the size of the program's largest argument."""
    if not haste() or jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    if work is Work.LOOP:
        return ({}, _QUICK, _ROUGH)[haste() - 1]
    if largest_cells > _MOST_SMALL_CELLS:
        return {}
    return _QUICK if work is Work.FIT else _ROUGH


@contextlib.contextmanager
def compiling_ahead(
    tasks: Sequence[Callable[[], Any]], devices: Sequence[Any], *, at_once: bool = False
) -> Iterator[None]:
    """Spare cores do `tasks`, for the programs that those compile or load.

    They start `at_once`, or else when a loop turns out not to be in the cache.
    """
    spare = core_count() - 1 if len(devices) == 1 else 0  # several must be called in one order
    once = threading.Lock()
    pool, carried = ThreadPoolExecutor(max(spare, 1)), list(map(as_on_this_thread, tasks))

    def start() -> None:
        if spare and once.acquire(blocking=False):
            for task in carried:
                pool.submit(task)  # the work itself will meet any error, and report it

    try:
        with _setting(_AHEAD, start):
            if at_once:
                start()
            yield
    finally:
        is_interrupted = isinstance(sys.exception(), KeyboardInterrupt)
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def rehearse(task: Callable[..., Any], *arguments: Any, goes_on: bool = False) -> None:
    """Go as far as to compile its first loop. If it `goes_on`, every loop gives zeros at once."""
    rehearsal = _Rehearsal.GOES_ON if goes_on else _Rehearsal.STOPS
    with contextlib.suppress(_CompiledError), _setting(_REHEARSAL, rehearsal):
        task(*arguments)


def before_compiling_a_loop() -> None:
    _AHEAD.get(lambda: None)()


def skips_loop(*, has_zeros: bool) -> bool:
    """Whether zeros are to stand for the results of a loop that is about to run."""
    if (rehearsal := _REHEARSAL.get()) is _Rehearsal.NONE:
        return False
    if rehearsal is _Rehearsal.STOPS or not has_zeros:
        raise _CompiledError
    return True
