"""The optimal path of a chain, and its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.chain.kernel import Chain
from hppjax.runtime.fusing import scan_in_one_kernel


class Path(NamedTuple):
    move_mwh: Array  # (steps, lanes)
    stored_mwh: Array


def solve_chain(chain: Chain, fill_levels_mwh: Array) -> Path:
    """The optimal path of a chain, from its `fill_levels`. `as_optimal_path` has its derivative.

    Among optimal moves, each step takes the one nearest zero.
    """

    def step(stored_mwh: Array, inputs: tuple[Array, ...]) -> tuple[Array, Path]:
        edges_mwh, level_mwh, retention = inputs
        kept_mwh = stored_mwh * retention
        move_mwh = edges_mwh[0]
        for segment in range(len(level_mwh)):
            filled_mwh = jnp.minimum(level_mwh[segment] - kept_mwh, edges_mwh[segment + 1])
            move_mwh = jnp.maximum(move_mwh, filled_mwh)
        stored_mwh = jnp.maximum(kept_mwh + move_mwh, 0)  # negative only by rounding
        return stored_mwh, Path(move_mwh, stored_mwh)

    inputs = (chain.edges_mwh, fill_levels_mwh, chain.retention)
    return lax.scan(step, chain.initial_mwh, inputs)[1]


@jax.custom_jvp
def as_optimal_path(chain: Chain, path: Path) -> Path:
    """`path` itself, with the derivative that it has as the optimum of `chain`."""
    return path


@as_optimal_path.defjvp
def _as_optimal_path_jvp(primals: tuple, tangents: tuple) -> tuple[Path, Path]:
    return primals[1], path_tangent(primals[0], tangents[0], primals[1])


def path_tangent(chain: Chain, change: Chain, path: Path) -> Path:
    """How an optimal path changes with its chain, in time and memory linear in the steps.

    A move on an edge follows that edge. Any other move is what it takes to land, after the moves
    on edges that follow it, on the next limit that the level touches. Costs only choose the case.
    """
    eps = float(jnp.finfo(path.move_mwh.dtype).eps)
    tolerance_mwh = eps**0.75 * chain.ceiling_mwh[None]
    nearest_mwh, edge_change = jnp.full_like(path.move_mwh, jnp.inf), change.edges_mwh[:, 0]
    for edge in range(chain.edges_mwh.shape[1]):
        distance_mwh = jnp.abs(chain.edges_mwh[:, edge] - path.move_mwh)
        # Clearly so: XLA works this out anew for each use, and may round two equal edges apart.
        is_nearer = distance_mwh < nearest_mwh - 8 * eps * chain.ceiling_mwh[None]
        nearest_mwh = jnp.where(is_nearer, distance_mwh, nearest_mwh)
        edge_change = jnp.where(is_nearer, change.edges_mwh[:, edge], edge_change)
    on_edge = nearest_mwh <= tolerance_mwh
    before_mwh = jnp.concatenate([chain.initial_mwh[None], path.stored_mwh[:-1]])
    leak_change = change.retention * before_mwh

    def limits(of: Chain) -> tuple[Array, Array]:
        ceiling_mwh = jnp.broadcast_to(of.ceiling_mwh, of.floor_mwh.shape)
        return (
            jnp.concatenate([of.floor_mwh[:-1], of.end_low_mwh[None]]),
            jnp.concatenate([ceiling_mwh[:-1], of.end_high_mwh[None]]),
        )

    (low_mwh, high_mwh), (low_change, high_change) = limits(chain), limits(change)
    is_low = path.stored_mwh <= low_mwh + tolerance_mwh
    on_limit = is_low | (path.stored_mwh >= high_mwh - tolerance_mwh)
    limit_change = jnp.where(is_low, low_change, high_change)

    def back(needed: Array, inputs: Any) -> tuple[Array, Array]:
        on_limit, limit_change, drift, retention = inputs
        needed = jnp.where(on_limit, limit_change, needed)
        return (needed - drift) / retention, needed

    def forward(level: Array, inputs: Any) -> tuple[Array, Path]:
        on_edge, edge_change, needed, leak_change, retention = inputs
        kept = level * retention + leak_change
        move = jnp.where(on_edge, edge_change, needed - kept)
        return kept + move, Path(move, kept + move)

    inputs = (on_limit, limit_change, edge_change + leak_change, chain.retention)
    needed = scan_in_one_kernel(back, limit_change[-1], inputs, reverse=True)[1]
    steps = (on_edge, edge_change, needed, leak_change, chain.retention)
    return scan_in_one_kernel(forward, change.initial_mwh, steps)[1]
