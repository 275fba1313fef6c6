"""Call a numba kernel: as part of XLA's program on a CPU, and on the host from an accelerator.

`kernels` says what a kernel takes, and `numba_parts` what it is made of.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.experimental.buffer_callback import buffer_callback

from hppjax.runtime.cores import map_on_threads
from hppjax.runtime.ffi import registered
from hppjax.runtime.kernels import OUT_OF_MEMORY, PREFIX, Entry, Kernel, code_of

# An accelerator sends the lanes that are wanted in parcels, each of this share of all.
_PARCEL_SHARE, _FEWEST_PARCEL_LANES = 1 / 32, 64


class Native(NamedTuple):
    """A kernel's `given` are the `wanted` mask, the arrays with lanes, and the `shared` ones."""

    function: str  # "module:name"
    options: tuple[Any, ...]
    task_lanes: int  # what a thread takes at a time. With no more than that, none is woken.
    lane_axis: int = -1  # of every array but those that are shared: 0 or -1
    in_place: int = 0  # so many of `found` start as the first arrays given. All lanes are wanted.
    for_one_lane: str | None = None  # a function that is quicker then, in a program on a CPU

    def __call__(
        self,
        wanted: Array | None,
        given: Sequence[Array],
        found: Sequence[ShapeDtypeStruct],
        shared: Sequence[np.ndarray] = (),
    ) -> list[Array]:
        """No derivative passes. `vmap` adds lanes to the one call.

        `wanted` is `(lanes,)`, or None for all. The other lanes' results mean nothing: the kernel
        may skip them, and an accelerator does not send them, but gives zeros.
        """
        is_some, lanes = wanted is not None, found[0].shape[self.lane_axis]
        wanted = jnp.ones(lanes, bool) if wanted is None else wanted
        given = lax.stop_gradient([wanted, *given])
        return _Call(self, tuple(found), tuple(shared), is_some).under_vmap()(given)

    def on_host(self, given: Sequence[np.ndarray], found: Sequence[np.ndarray]) -> None:
        """With NumPy alone, for all that the kernel is `given`. `found` must be contiguous."""
        entry = Entry(code_of(Kernel.of(self.function, self.options, given, found)).address())
        given = [np.require(array, requirements=["C", "A"]) for array in given]
        buffers, lanes = [_buffers(given), _buffers(found)], found[0].shape[self.lane_axis]
        for array, start in zip(found[: self.in_place], given[1:], strict=False):
            array[...] = start

        def run(first: int) -> None:
            if entry(*buffers, first, min(first + self.task_lanes, lanes)):
                raise MemoryError(OUT_OF_MEMORY)

        list(map_on_threads(run, range(0, lanes, self.task_lanes)))


def register(name: str) -> bool:
    """For a compiled program that calls `name` and was not traced here. False if it cannot run."""
    return not name.startswith(PREFIX) or registered(Kernel.named(name))


class _Call(NamedTuple):
    native: Native
    found: tuple[ShapeDtypeStruct, ...]
    shared: tuple[np.ndarray, ...]
    is_some: bool

    def under_vmap(self) -> Callable[[list[Array]], list[Array]]:
        axis, lanes = self.native.lane_axis, self.found[0].shape[self.native.lane_axis]

        @jax.custom_batching.custom_vmap
        def call(given: list[Array]) -> list[Array]:
            elsewhere = self._in_parcels if self.is_some else self._from_device
            return lax.platform_dependent(given, cpu=self._on_cpu, default=elsewhere)

        @call.def_vmap
        def _(size: int, are_batched: list, given: list[Array]) -> tuple[list[Array], list[bool]]:
            def joined(array: Array, is_batched: bool) -> Array:
                shape = _with_lanes(array.shape[is_batched:], lanes, axis)
                array = jnp.broadcast_to(array if is_batched else array[None], (size, *shape))
                array = jnp.moveaxis(array, 0, 0 if axis == 0 else -2)
                return array.reshape(_with_lanes(shape, size * lanes, axis))

            def split(array: Array, like: ShapeDtypeStruct) -> Array:
                if axis == 0:
                    return array.reshape(size, *like.shape)
                return jnp.moveaxis(array.reshape(*like.shape[:-1], size, lanes), -2, 0)

            whole = self._for(size * lanes).under_vmap()(list(map(joined, given, *are_batched)))
            return list(map(split, whole, self.found)), [True] * len(whole)

        return call

    def _for(self, lanes: int) -> "_Call":
        shapes = (_with_lanes(like.shape, lanes, self.native.lane_axis) for like in self.found)
        dtypes = (like.dtype for like in self.found)
        return self._replace(found=tuple(map(ShapeDtypeStruct, shapes, dtypes)))

    def _on_cpu(self, given: list[Array]) -> list[Array]:
        native, every = self.native, [*given, *self.shared]
        function = (len(given[0]) == 1 and native.for_one_lane) or native.function
        kernel = Kernel.of(function, native.options, every, self.found)
        if registered(kernel):
            sizes = np.array([len(given[0]), native.task_lanes], np.int32)
            same = {2 + index: index for index in range(native.in_place)}
            call = jax.ffi.ffi_call(kernel.name, self.found, input_output_aliases=same)
            return list(call(sizes, *every))

        def fill(_: Any, found: Sequence[Any], *every: Any) -> None:
            # NumPy alone in here: a JAX operation inside a callback can deadlock.
            native.on_host(list(map(np.asarray, every)), list(map(np.asarray, found)))

        return list(buffer_callback(fill, self.found)(*every))

    def _in_parcels(self, given: list[Array]) -> list[Array]:
        axis, lanes = self.native.lane_axis, len(given[0])
        size = min(max(int(_PARCEL_SHARE * lanes), _FEWEST_PARCEL_LANES), lanes)

        def send(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            (chosen,) = jnp.nonzero(state[0], size=size, fill_value=lanes)
            parcel = [jnp.take(array, chosen, axis, mode="clip") for array in given[1:]]
            back = self._for(size)._from_device([chosen < lanes, *parcel])
            index = (chosen,) if axis == 0 else (..., chosen)
            found = [
                old.at[index].set(new, mode="drop") for old, new in zip(state[1], back, strict=True)
            ]
            return state[0].at[chosen].set(False, mode="drop"), found

        nothing = [jnp.zeros(like.shape, like.dtype) for like in self.found]
        return lax.while_loop(lambda state: state[0].any(), send, (given[0], nothing))[1]

    def _from_device(self, given: list[Array]) -> list[Array]:
        """Not for a CPU, where `pure_callback` hangs once all of XLA's threads wait in callbacks.

        Doubles travel as integers, since the callback's thread does not see a
        `with jax.enable_x64():` and would round them.
        """
        dtypes = [array.dtype for array in given]

        def fill(*sent: Any) -> list[np.ndarray]:
            own = [
                np.ascontiguousarray(array).view(dtype)[..., 0] if dtype.itemsize == 8 else array
                for array, dtype in zip(map(np.asarray, sent), dtypes, strict=True)
            ]
            found = [np.zeros(like.shape, like.dtype) for like in self.found]
            self.native.on_host([*own, *self.shared], found)
            return [a[..., None].view(np.uint32) if a.itemsize == 8 else a for a in found]

        found = jax.pure_callback(
            fill, jax.eval_shape(_as_words, list(self.found)), *_as_words(given)
        )
        return [
            lax.bitcast_convert_type(array, like.dtype) if like.dtype.itemsize == 8 else array
            for array, like in zip(found, self.found, strict=True)
        ]


def _as_words(arrays: list[Array]) -> list[Array]:
    as_words = functools.partial(lax.bitcast_convert_type, new_dtype=jnp.uint32)
    return [as_words(array) if array.dtype.itemsize == 8 else array for array in arrays]


def _with_lanes(shape: tuple[int, ...], lanes: int, axis: int) -> tuple[int, ...]:
    return (lanes, *shape[1:]) if axis == 0 else (*shape[:-1], lanes)


def _buffers(arrays: Sequence[np.ndarray]) -> Any:
    """The addresses of `XLA_FFI_Buffer`s, with what they point to behind them."""
    words = (ctypes.c_int64 * sum(7 + array.ndim for array in arrays))()
    start, at = ctypes.addressof(words), len(arrays)
    for index, array in enumerate(arrays):
        words[index], stop = start + 8 * at, at + 6 + array.ndim
        words[at + 3 : stop] = [array.ctypes.data, array.ndim, start + 8 * (at + 6), *array.shape]
        at = stop
    return words
