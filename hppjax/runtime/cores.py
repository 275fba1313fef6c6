"""Use every core of a CPU. XLA runs a loop of small kernels on one core, but releases the GIL."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

_Out = TypeVar("_Out")


def on_cpu() -> bool:
    return _platform() == "cpu"


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def core_count() -> int:
    """The cores that this process may use, so that `taskset` and job schedulers are obeyed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_on_threads(
    function: Callable[[Any], _Out], items: Sequence[Any], threads: int | None = None
) -> Iterator[_Out]:
    """`map`, by default with a thread for each core. `function` must release the GIL to gain."""
    threads = min(threads or core_count(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest


def map_compiled(
    function: Callable[[Any], _Out], items: Sequence[Any], threads: int | None = None
) -> Iterator[_Out]:
    """Call a jitted function on each concrete item, and fetch the results to the host."""

    def call(item: Any) -> _Out:
        return jax.device_get(function(item))

    return map_on_threads(as_on_this_thread(call), items, threads) if on_cpu() else map(call, items)


def as_on_this_thread(function: Callable[..., _Out]) -> Callable[..., _Out]:
    """For other threads: a `with jax.enable_x64():` holds for its own thread only."""
    is_x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore
    context = contextvars.copy_context()

    def call(*arguments: Any) -> _Out:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return call
