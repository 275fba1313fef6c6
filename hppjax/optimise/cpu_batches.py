"""A large batch of concrete problems on a CPU, spread over its cores."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hppjax.core.lanes import from_lanes
from hppjax.core.status import Status
from hppjax.optimise.chain.kernel import MARGIN_ROUNDINGS
from hppjax.optimise.problem import SERIES, Schedule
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
    """Chains, in numba. Those in which burning energy pays are left over for `solve`."""
    from hppjax.optimise.chain.numba_problems import solve_lanes

    lanes, steps, dtype = math.prod(batch), numbers["price"].shape[-1], numbers["price"].dtype
    table = _lane_table(plant, numbers)
    series = [np.asarray(numbers[name]) for name in SERIES]
    series = [np.broadcast_to(values, (*values.shape[:-1], steps)) for values in series]
    rows = np.stack([_rows(values.shape[:-1], batch) for values in (table, *series)])
    tables = [_read_only(values.reshape(-1, values.shape[-1])) for values in (table, *series)]
    objective, burns = np.empty(lanes, dtype), np.empty(lanes, bool)
    flows = tuple(_aligned((lanes, steps), dtype) for _ in range(5))
    arguments = rows, *tables, MARGIN_ROUNDINGS * float(np.finfo(dtype).eps), objective, burns
    size = min(max(_TASK_CELLS // steps, 1), -(-lanes // core_count()))

    def solve_from(start: int) -> None:
        solve_lanes(start, min(start + size, lanes), *arguments, flows)

    list(map_on_threads(solve_from, range(0, lanes, size)))
    shortfall_mwh = np.zeros(lanes, dtype)
    if "end_soc" in numbers:
        shortfall_mwh[:] = np.abs(tables[0][rows[0], -1] - flows[-1][:, -1])
    status = np.full(lanes, Status.OPTIMAL.value, np.int32)
    leaves = [objective, np.zeros(lanes, dtype), status, shortfall_mwh, *flows]
    if burns.any():
        chosen, size = np.flatnonzero(burns), min(max(_LEFT_OVER_CELLS // steps, 1), lanes)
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


def _lane_table(plant: Plant, numbers: dict[str, Any]) -> np.ndarray:
    """`(..., fields of Lane)`, with only the batch axes that those numbers have."""
    from hppjax.optimise.chain.numba_problems import Lane

    plant, given = jax.device_get((plant, {k: v for k, v in numbers.items() if k not in SERIES}))
    battery = plant.battery
    lane = Lane(
        power_mw=battery.power_mw,
        floor_mwh=battery.soc_min * battery.energy_mwh,
        ceiling_mwh=battery.soc_max * battery.energy_mwh,
        charge_efficiency=battery.charge_efficiency,
        discharge_efficiency=battery.discharge_efficiency,
        decay_per_hour=-np.log1p(-battery.leakage_per_hour),
        wear_cost=battery.wear_cost,
        export_mw=plant.export_mw,
        import_mw=plant.import_mw,
        must_use_mw=0.0 if plant.curtailment else plant.export_mw,
        initial_mwh=given.get("initial_mwh", battery.soc_initial * battery.energy_mwh),
        end_value=given["end_value"],
        goal_mwh=given.get("end_soc", np.nan) * battery.energy_mwh,
    )
    return np.stack(np.broadcast_arrays(*lane), axis=-1, dtype=np.float64)


def _rows(shape: tuple[int, ...], batch: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch).ravel()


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
