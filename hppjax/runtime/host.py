"""Leave the device, once for a batch, for numba."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from hppjax.runtime.cores import core_count, map_on_threads

# Lanes times steps that are worth starting threads for.
_THREADED_CELLS = 2000
_TASKS_PER_CORE = 4  # searches differ widely in length


class Verdict(NamedTuple):
    """One of two modes for each step, or none."""

    modes: Array  # (lanes, steps), int8: -1 or 1, and 0 where the choice is left free
    gap: Array  # (lanes,): 0 if the modes are proven best, else a bound on their loss


def compiled(function: Any = None, *, inline: bool = False) -> Any:
    """A numba kernel that is cached on disk and lets other threads run."""
    import numba  # slow to import, and most runs never need it

    if function is None:
        return functools.partial(compiled, inline=inline)
    jit = functools.partial(numba.njit, nogil=True, error_model="numpy", forceinline=inline)
    try:
        return jit(function, cache=True)
    except RuntimeError:  # no folder can be written to
        return jit(function)


def tuple_setter() -> Any:
    """For numba kernels: a copy of a tuple with one item changed."""
    from numba.cpython.unsafe.tuple import tuple_setitem

    return tuple_setitem


def search_on_host(
    search: Callable[..., tuple[np.ndarray, float]],
    arrays: tuple[Array, ...],
    wanted: Array,
    steps: int,
) -> Verdict:
    """Call `search` with each wanted lane of `arrays`, in float64, for its modes and its gap.

    Lanes are the last axis of `arrays`. No derivative passes through.
    """
    lanes, dtype = len(wanted), arrays[0].dtype
    shapes = [array.shape[:-1] for array in arrays]
    stops = np.cumsum([math.prod(shape) for shape in shapes])

    def search_lane(row: np.ndarray) -> tuple[np.ndarray, float]:
        parts = zip(stops, shapes, strict=True)
        return search(*(row[end - math.prod(shape) : end].reshape(shape) for end, shape in parts))

    def search_all(words: Any, is_wanted: Any) -> tuple[np.ndarray, np.ndarray]:
        # NumPy alone from here: a JAX operation inside a callback can deadlock.
        is_wanted = np.asarray(is_wanted)
        rows = np.asarray(words)[is_wanted].reshape(
            is_wanted.sum(), stops[-1] * dtype.itemsize // 2
        )
        modes = np.zeros((*is_wanted.shape, steps), np.int8)
        gap = np.zeros(is_wanted.shape, np.float32)
        if len(rows):
            tasks = _TASKS_PER_CORE * core_count() if len(rows) * steps > _THREADED_CELLS else 1
            pieces = np.array_split(rows.view(dtype).astype(np.float64), min(tasks, len(rows)))
            done = map_on_threads(lambda piece: list(map(search_lane, piece)), pieces)
            found = [verdict for piece in done for verdict in piece]
            modes[is_wanted], gap[is_wanted] = zip(*found, strict=True)
        return modes, gap

    # One array, as each costs a transfer. As integers, since the callback's thread does not see a
    # `with jax.enable_x64():` and would round floats.
    packed = lax.stop_gradient(jnp.concatenate([array.reshape(-1, lanes) for array in arrays]).T)
    result = (
        jax.ShapeDtypeStruct((lanes, steps), jnp.int8),
        jax.ShapeDtypeStruct((lanes,), jnp.float32),
    )
    words = lax.bitcast_convert_type(packed, jnp.uint16)
    modes, gap = _call_back(search_all, result, words, wanted)
    return Verdict(modes, gap.astype(dtype))


def _call_back(function: Callable[..., tuple], result: tuple, *arrays: Array) -> tuple:
    """`pure_callback`, except on a CPU.

    There it leaves the copying of a large argument to XLA's own threads, and hangs for good when
    all of those are waiting in callbacks.
    """
    elsewhere = functools.partial(jax.pure_callback, function, result, vmap_method="broadcast_all")
    return call_if_on_cpu(function, result, arrays, elsewhere)


def call_if_on_cpu(
    function: Callable[..., tuple], result: tuple, arrays: tuple, elsewhere: Callable[..., tuple]
) -> tuple:
    """`function` takes and gives NumPy arrays, with any axes of a `vmap` before their own."""

    def in_place(context: object, outputs: tuple, *inputs: Any) -> None:
        for output, value in zip(outputs, function(*map(np.asarray, inputs)), strict=True):
            np.asarray(output)[...] = value

    on_cpu = buffer_callback(in_place, result, vmap_method="broadcast_all")
    return lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)
