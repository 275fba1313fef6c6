"""Leave the device, once for a batch, for numba."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from hppjax.runtime.cores import core_count, map_on_threads
from hppjax.runtime.kernels import WIDTH as WIDTH

_TASKS_PER_CORE = 4  # searches differ widely in length


def compiled(function: Any = None, *, inline: bool = False) -> Any:
    """A numba kernel that is cached on disk and lets other threads run.

    One that is `inline` may make no array. It then counts no references, which takes longer than
    most of these kernels do.
    """
    import numba  # slow to import, and most runs never need it

    if function is None:
        return functools.partial(compiled, inline=inline)
    jit = functools.partial(numba.njit, nogil=True, error_model="numpy", forceinline=inline)
    jit = functools.partial(jit, _nrt=not inline)
    try:
        return jit(function, cache=True)
    except RuntimeError:  # no folder can be written to
        return jit(function)


def kernel_part(function: Any) -> Any:
    """Like an inline kernel, but only kernels can call it, which makes it quicker to compile."""
    import numba

    hidden: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", forceinline=True, **hidden)


def tuple_setter() -> Any:
    """For numba kernels: a copy of a tuple with one item changed."""
    from numba.cpython.unsafe.tuple import tuple_setitem

    return tuple_setitem


def read_only(table: np.ndarray) -> np.ndarray:
    """Numba would compile anew for each mix of layouts and write flags."""
    view = np.ascontiguousarray(table).view()
    view.flags.writeable = False
    return view


def call_on_host(
    fill: Callable[[np.ndarray, list[np.ndarray], list[np.ndarray]], None],
    arrays: Sequence[Array],
    wanted: Array,
    shapes: Sequence[tuple[int, ...]],
    threaded_cells: int | None,
) -> list[Array]:
    """`fill(lanes, arrays, results)` writes the results of some lanes. No derivative passes.

    Lanes are the first axis of all. `shapes` are one lane's results, which are zero where it is not
    `wanted`. Threads start from so many `threaded_cells` in the last result, and never if None.
    """

    def solve(found: Sequence[Any], is_wanted: Any, *given: Any) -> None:
        # NumPy alone in here: a JAX operation inside a callback can deadlock.
        is_wanted, every = np.asarray(is_wanted), list(map(np.asarray, (*found, *given)))
        if is_wanted.ndim > 1:  # the axes of a `vmap` come first
            every = [array.reshape(-1, *array.shape[is_wanted.ndim :]) for array in every]
        lanes, outputs, inputs = np.flatnonzero(is_wanted), every[: len(found)], every[len(found) :]
        for output in outputs if len(lanes) < is_wanted.size else ():
            output[...] = 0
        cells = len(lanes) * math.prod(shapes[-1])
        if len(lanes) > 1 and threaded_cells is not None and cells > threaded_cells:
            tasks = np.array_split(lanes, min(_TASKS_PER_CORE * core_count(), len(lanes)))
            list(map_on_threads(lambda some: fill(some, inputs, outputs), tasks))
        elif len(lanes):
            fill(lanes, inputs, outputs)

    results = [jax.ShapeDtypeStruct((len(wanted), *shape), arrays[0].dtype) for shape in shapes]
    on_cpu = buffer_callback(lambda _, *all_: solve(*all_), results, vmap_method="broadcast_all")
    elsewhere = functools.partial(_call_from_device, solve, results)
    return lax.platform_dependent(wanted, *lax.stop_gradient(arrays), cpu=on_cpu, default=elsewhere)


def _call_from_device(
    solve: Callable[..., None], results: list[Any], wanted: Array, *arrays: Array
) -> list[Array]:
    """Not for a CPU, where `pure_callback` hangs once all of XLA's threads wait in callbacks.

    Floats travel as integers, since the callback's thread does not see a `with jax.enable_x64():`
    and would round them.
    """
    dtype = arrays[0].dtype
    words = dtype.itemsize // 2

    def on_words(is_wanted: Any, *given: Any) -> list[np.ndarray]:
        is_wanted = np.asarray(is_wanted)  # with any axes of a `vmap` before the lanes
        found = [np.empty((*is_wanted.shape, *like.shape[1:]), dtype) for like in results]
        solve(found, is_wanted, *(np.ascontiguousarray(v).view(dtype)[..., 0] for v in given))
        return [whole[..., None].view(np.uint16) for whole in found]

    as_words = [jax.ShapeDtypeStruct((*like.shape, words), jnp.uint16) for like in results]
    given = (lax.bitcast_convert_type(array, jnp.uint16) for array in arrays)
    found = jax.pure_callback(on_words, as_words, wanted, *given, vmap_method="broadcast_all")
    return [lax.bitcast_convert_type(whole, dtype) for whole in found]
