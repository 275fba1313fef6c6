"""A large batch of concrete problems on a CPU, spread over its cores."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hppjax.core.lanes import from_lanes
from hppjax.core.status import Status
from hppjax.optimise.arguments import SERIES, problem_of
from hppjax.optimise.chain.kernel import MARGIN_ROUNDINGS
from hppjax.optimise.chain.lowering import segment_count
from hppjax.optimise.problem import Problem, Schedule
from hppjax.plant.assets import Plant
from hppjax.runtime.cores import core_count, map_compiled, map_on_threads

# Takes a plant and the other arguments of `solve_dispatch`, all as lanes.
SolveLanes = Callable[[Plant, dict[str, Any]], Schedule]
_TASK_CELLS = 2**16
_LEFT_OVER_CELLS = 2**12
_ALIGNMENT_BYTES = 64  # JAX takes such an array over without a copy


def solve_in_pieces(
    solve: SolveLanes, plant: Plant, numbers: dict[str, Any], batch: tuple[int, ...], size: int
) -> Schedule:
    """In JAX. Pieces of `size` lanes stay in cache."""
    every = np.arange(math.prod(batch))
    schedule = _solve_chosen(solve, plant, numbers, batch, every, size)
    return jax.device_put(from_lanes(schedule, batch))


def solve_in_numba(
    solve: SolveLanes, plant: Plant, numbers: dict[str, Any], batch: tuple[int, ...]
) -> Schedule:
    """Chains, in numba. Those whose relaxation is not enough are left over for `solve`."""
    from hppjax.optimise.chain.numba_problems import solve_lanes

    lanes, steps, dtype = math.prod(batch), numbers["price"].shape[-1], numbers["price"].dtype
    problem = jax.device_get(problem_of(*_with_every_axis(plant, numbers, len(batch))))
    arrays = _lane_table(problem), *_series_of(problem)
    rows = np.empty((len(arrays), lanes), np.int32 if lanes < 2**31 else np.int64)
    for row, values in zip(rows, arrays, strict=True):
        shape = values.shape[:-1]
        row.reshape(batch)[...] = np.arange(math.prod(shape), dtype=rows.dtype).reshape(shape)
    table, *series = (_read_only(values.reshape(-1, values.shape[-1])) for values in arrays)
    objective, overlaps = np.empty(lanes, dtype), np.empty(lanes, bool)
    flows = tuple(_aligned((lanes, steps), dtype) for _ in range(5))
    segments, rounding = (0.0,) * segment_count(problem), MARGIN_ROUNDINGS * np.finfo(dtype).eps
    arguments = segments, rows, table, tuple(series), float(rounding), objective, overlaps
    size = min(max(_TASK_CELLS // steps, 1), -(-lanes // core_count()))

    def solve_from(start: int) -> None:
        solve_lanes(start, min(start + size, lanes), *arguments, flows)

    list(map_on_threads(solve_from, range(0, lanes, size)))
    shortfall_mwh = np.zeros(lanes, dtype)
    if "end_soc" in numbers:
        shortfall_mwh[:] = np.abs(table[rows[0], -1] - flows[-1][:, -1])
    status = np.full(lanes, Status.OPTIMAL.value, np.int32)
    leaves = [objective, np.zeros(lanes, dtype), status, shortfall_mwh, *flows]
    if overlaps.any():
        chosen, size = np.flatnonzero(overlaps), min(max(_LEFT_OVER_CELLS // steps, 1), lanes)
        better = _solve_chosen(solve, plant, numbers, batch, chosen, size)
        for whole, part in zip(leaves, jax.tree.leaves(better), strict=True):
            whole[chosen] = part
    return Schedule(*jax.device_put(from_lanes(leaves, batch), may_alias=True))


def _solve_chosen(
    solve: SolveLanes,
    plant: Plant,
    numbers: dict[str, Any],
    batch: tuple[int, ...],
    chosen: np.ndarray,
    size: int,
) -> Schedule:
    """The last lane is repeated to fill up, so that one compiled program serves all pieces."""
    plant, numbers = jax.device_get((plant, numbers))
    steps, batch = numbers["price"].shape[-1:], batch or (1,)

    def solve_piece(lanes: np.ndarray) -> Schedule:
        index = np.unravel_index(lanes, batch)

        def picked(leaf: np.ndarray, rest: tuple[int, ...] = ()) -> np.ndarray:
            return np.broadcast_to(leaf, batch + rest)[index]

        own = {name: picked(v, steps * (name in SERIES)) for name, v in numbers.items()}
        return solve(jax.tree.map(picked, plant), own)

    pieces = np.pad(chosen, (0, -len(chosen) % size), mode="edge").reshape(-1, size)
    parts = map_compiled(solve_piece, list(pieces))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(chosen)], *parts)


def _with_every_axis(
    plant: Plant, numbers: dict[str, Any], rank: int
) -> tuple[Plant, dict[str, Any]]:
    """On the host. Nothing is broadcast, so what all lanes share is worked out once."""

    def padded(leaf: Any, rank: int = rank) -> np.ndarray:
        return np.asarray(leaf)[(None,) * (rank - np.ndim(leaf))]

    own = {name: padded(values, rank + (name in SERIES)) for name, values in numbers.items()}
    return jax.tree.map(padded, plant), own


def _lane_table(problem: Problem) -> np.ndarray:
    """`(..., fields of Lane)`, with only the batch axes that those numbers have."""
    from hppjax.optimise.chain.numba_problems import Lane

    numbers = problem._asdict() | problem.storage._asdict()
    columns = [np.nan if numbers[name] is None else numbers[name] for name in Lane._fields]
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float64)


def _series_of(problem: Problem) -> list[np.ndarray]:
    """In the order that `solve_lanes` takes."""
    (price, knees, premium), limits = problem.payoff, problem.limits
    series: list[Any] = [
        problem.step_hours,
        price,
        premium,
        limits.generation_mw,
        limits.must_run_mw,
    ]
    series += [limits.output_mw, limits.intake_mw, limits.auxiliary_mw]
    series += [limits.charge_mw, limits.discharge_mw, *(part for knee in knees for part in knee)]
    nothing = np.zeros((1,) * price.ndim, price.dtype)
    return [nothing if values is None else values for values in series]


def _read_only(table: np.ndarray) -> np.ndarray:
    """Numba would compile anew for each mix of layouts and write flags."""
    view = np.ascontiguousarray(table).view()
    view.flags.writeable = False
    return view


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT_BYTES
    return room[start : start + size].view(dtype).reshape(shape)
