"""Several devices, on one machine or many, through JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hppjax.core.errors import InputError
from hppjax.core.parameters import in_a_trace
from hppjax.runtime.cores import on_cpu

_Tree = TypeVar("_Tree")
_AXIS = "chunks"
# A day is hundreds of kernels in turn. An accelerator takes microseconds to start each, in which
# time a CPU runs that day for more lanes than this. `hppjax benchmark` shows where the two meet.
FEWEST_ACCELERATOR_LANES = 128


def checked_devices(devices: object) -> tuple[jax.Device, ...]:
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    are_devices = bool(listed) and all(isinstance(device, jax.Device) for device in listed)
    if not are_devices or len(set(listed)) < len(listed) or len({d.platform for d in listed}) > 1:
        raise InputError(
            f"devices is {devices!r}, but must list distinct JAX devices of one kind, as "
            "jax.devices() does."
        )
    processes = {device.process_index for device in listed}
    if processes != {jax.process_index()} and len(processes) < jax.process_count():
        raise InputError("devices must be this process's own, or include some of every process.")
    return listed


def default_devices() -> tuple[jax.Device, ...]:
    """This process's, unless the user has set one as JAX's default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def is_device_chosen() -> bool:
    """By JAX's own settings."""
    return bool(jax.config.jax_default_device or jax.config.jax_platforms)  # type: ignore[attr-defined]


def may_leave_accelerator(inputs: object) -> bool:
    """Whether JAX would use one only by default, with no trace, setting or array that asks it."""
    if on_cpu() or is_device_chosen() or in_a_trace(inputs):
        return False
    return not any(isinstance(v, jax.Array) and v.committed for v in jax.tree.leaves(inputs))


def mesh_of(devices: Sequence[jax.Device]) -> Mesh | None:
    return Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None


def spans_processes(devices: Sequence[jax.Device]) -> bool:
    return len({device.process_index for device in devices}) > 1


def sharded(function: Callable[[Any, Any], _Tree], mesh: Mesh | None) -> Callable[..., _Tree]:
    """Each device gets all of the first argument, and its rows of the second."""
    if mesh is None:
        return function
    whole, rows = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, rows), out_specs=rows, check_vma=False
    )


@jax.jit(static_argnames="mesh")
def on_every_device(tree: _Tree, mesh: Mesh) -> _Tree:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def to_host(tree: _Tree, mesh: Mesh | None) -> _Tree:
    """Every process gets the whole."""
    if mesh is not None and mesh.is_multi_process:
        # Finished first: XLA ends a process whose own devices meet more than 40 s apart.
        tree = on_every_device(jax.block_until_ready(tree), mesh)
    return jax.device_get(tree)


def from_each_process(message: bytes) -> list[bytes]:
    """Every process must call this, and gets the messages of all."""
    lengths = _rows_of_each_process(np.array([len(message)], np.uint32)).ravel()
    padded = np.frombuffer(message.ljust(max(lengths.max(), 1), b"\0"), np.uint8)
    rows = _rows_of_each_process(padded)
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def _rows_of_each_process(row: np.ndarray) -> np.ndarray:
    """JAX's `process_allgather` fails unless all processes have equally many devices."""
    firsts = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([firsts[process] for process in sorted(firsts)]), (_AXIS,))
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    rows = jax.make_array_from_callback((len(firsts), len(row)), sharding, lambda _: row[None])
    return np.asarray(on_every_device(rows, mesh))
