"""From a compiled program to the sweeps in numba, where those are quicker than JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.optimise.chain.kernel import MARGIN_ROUNDINGS, Chain, blank_lookahead, fill_levels
from hppjax.runtime.cores import on_cpu
from hppjax.runtime.host import call_if_on_cpu

# Below either, a callback costs more than it saves. JAX's work is lanes times steps squared.
_FEWEST_STEPS = 128
_LEAST_WORK = 2**17


def is_quicker_in_numba(lanes: int, steps: int) -> bool:
    return on_cpu() and steps >= _FEWEST_STEPS and lanes * steps**2 >= _LEAST_WORK


def fill_levels_in_numba(chain: Chain) -> Array:
    """`kernel.fill_levels`, for a chain that carries no derivative."""

    def in_jax(*_: Array) -> tuple[Array]:
        memo = blank_lookahead(*chain.cost.shape)
        levels_mwh = fill_levels(chain, memo, jnp.zeros(chain.retention.shape, bool))[0]
        return (jnp.moveaxis(levels_mwh, -1, 0),)

    ends = jnp.stack([chain.ceiling_mwh, chain.end_value, chain.end_low_mwh, chain.end_high_mwh])
    series = chain.edges_mwh, chain.cost, chain.retention, chain.floor_mwh, ends
    by_lane = tuple(jnp.moveaxis(array, -1, 0) for array in series)
    result = (jax.ShapeDtypeStruct(by_lane[1].shape, chain.cost.dtype),)
    return jnp.moveaxis(call_if_on_cpu(_sweep, result, by_lane, in_jax)[0], 0, -1)


def _sweep(*arrays: np.ndarray) -> tuple[np.ndarray]:
    from hppjax.optimise.chain.numba_sweeps import sweep_lanes

    cost, lane_axes = arrays[1], arrays[-1].ndim - 1
    flat = [np.ascontiguousarray(v.reshape(-1, *v.shape[lane_axes:]), np.float64) for v in arrays]
    levels_mwh = np.empty(flat[1].shape)
    rounding = MARGIN_ROUNDINGS * float(np.finfo(cost.dtype).eps)
    sweep_lanes((0.0,) * cost.shape[-1], *flat, rounding, levels_mwh)
    return (levels_mwh.reshape(cost.shape),)
