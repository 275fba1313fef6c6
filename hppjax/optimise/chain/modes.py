"""A chain in which charging and discharging at once may pay, so that steps need a mode."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.lanes import map_blocks, transposed
from hppjax.core.status import Status
from hppjax.optimise.chain.callback import fill_levels_in_numba, is_quicker_in_numba
from hppjax.optimise.chain.envelope import envelope_of, losses_of
from hppjax.optimise.chain.kernel import Chain, Lookahead, blank_lookahead, fill_levels
from hppjax.optimise.chain.path import Path, reachable_range, solve_chain
from hppjax.optimise.passes import CHARGE, DISCHARGE
from hppjax.runtime.cores import on_cpu
from hppjax.runtime.host import Verdict, search_on_host

# Lanes times steps in one block, so that the kernel's levels stay in a CPU's cache.
_CPU_BLOCK_CELLS = 3200
_FEWEST_BLOCK_LANES = 32
_MOST_NODES_PER_STEP = 500


class Moves(NamedTuple):
    move_mwh: Array  # (lanes, steps)
    gap: Array  # (lanes,), in the chain's own cost, like the status
    status: Array


def block_lanes(lanes: int, steps: int) -> int:
    return max(_CPU_BLOCK_CELLS // steps, _FEWEST_BLOCK_LANES) if on_cpu() else lanes


def best_moves(chain: Chain, modes: Array, searches: Array | None) -> Moves:
    """The optimum within `modes`, `(lanes, steps)`, for a chain that nearly always needs them.

    Branch-and-bound chooses the free ones in the lanes of `searches`. The others get the
    relaxation's net moves, which are feasible.
    """
    lanes, steps = modes.shape
    unproven, in_numba = Status.FEASIBLE, searches is not None and is_quicker_in_numba(lanes, steps)
    if searches is not None:
        found = search_modes(_in_modes(lax.stop_gradient(chain), modes.T), searches).modes
        modes, unproven = jnp.where(modes == 0, found, modes), Status.NODE_LIMIT

    def solve(block: tuple[Chain, Array]) -> tuple[Array, Array]:
        memo = blank_lookahead(steps, chain.cost.shape[1], len(block[1]))
        path, losses, _ = relaxed_path(*transposed(block), memo, in_numba)
        return path.move_mwh.T, losses.sum(axis=0)

    move_mwh, gap = map_blocks(solve, (transposed(chain), modes), block_lanes(lanes, steps))
    status = jnp.where(gap > 0, unproven.value, Status.OPTIMAL.value).astype(jnp.int32)
    return Moves(move_mwh, lax.stop_gradient(gap), status)


def relaxed_path(
    chain: Chain, modes: Array, memo: Lookahead | None, in_numba: bool
) -> tuple[Path, Array, Lookahead | None]:
    """The relaxation's optimum, what each of its net moves loses, and a memo for other modes."""
    chain = _in_modes(chain, modes)
    envelope = envelope_of(lax.stop_gradient(chain))
    convex = lax.stop_gradient(chain._replace(cost=envelope.cost))
    if in_numba:
        levels_mwh = fill_levels_in_numba(convex)
    else:
        levels_mwh, memo = fill_levels(convex, memo, modes != 0)
    path = solve_chain(chain, levels_mwh)
    return path, losses_of(chain, envelope, path.move_mwh), memo


def search_modes(chain: Chain, wanted: Array) -> Verdict:
    arrays = (chain.edges_mwh, chain.cost, chain.retention, *reachable_range(chain))
    return search_on_host(_search, (*arrays, chain.end_value), wanted, len(chain.cost))


def _search(*arrays: np.ndarray) -> tuple[np.ndarray, float]:
    from hppjax.optimise.search.dominance import search_chain

    most_nodes = _MOST_NODES_PER_STEP * len(arrays[0])
    modes, nodes = search_chain(*arrays[:-1], float(arrays[-1]), most_nodes)
    return modes, 0.0 if nodes <= most_nodes else np.inf


def _in_modes(chain: Chain, modes: Array) -> Chain:
    edges_mwh, modes = chain.edges_mwh, modes[:, None]
    is_barred = jnp.where(edges_mwh < 0, modes == CHARGE, modes == DISCHARGE)
    return chain._replace(edges_mwh=jnp.where(is_barred, 0, edges_mwh))
