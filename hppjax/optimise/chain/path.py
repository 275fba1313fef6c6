"""The optimal path of a chain, and its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.chain.kernel import Chain


class Path(NamedTuple):
    move_mwh: Array  # (steps, lanes)
    stored_mwh: Array


def solve_chain(chain: Chain, fill_levels_mwh: Array) -> Path:
    """The optimal path of a chain, from its `fill_levels`.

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
    path = lax.scan(step, *lax.stop_gradient((chain.initial_mwh, inputs)))[1]
    return as_optimal_path(chain, path)


def reachable_range(chain: Chain) -> tuple[Array, Array]:
    """The lowest and highest level before each step and at the goal, `(steps + 1, lanes)`.

    Both have room for rounding, so that every feasible path lies strictly between them.
    """

    def step(ends_mwh: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        edges_mwh, retention, floor_mwh = inputs
        ends_mwh = ends_mwh * retention[None] + jnp.stack([edges_mwh[0], edges_mwh[-1]])
        return (jnp.clip(ends_mwh, floor_mwh[None], chain.ceiling_mwh[None]),) * 2

    first_mwh = jnp.stack([chain.initial_mwh] * 2)
    last_mwh, ends_mwh = lax.scan(
        step, first_mwh, (chain.edges_mwh, chain.retention, chain.floor_mwh)
    )
    goal_mwh = jnp.clip(jnp.stack([chain.end_low_mwh, chain.end_high_mwh]), *last_mwh[:, None])
    ends_mwh = jnp.concatenate([first_mwh[None], ends_mwh[:-1], goal_mwh[None]])
    size_mwh = ends_mwh.max(axis=(0, 1)) + jnp.abs(chain.edges_mwh).max(axis=(0, 1))
    room_mwh = float(jnp.finfo(size_mwh.dtype).eps) ** 0.75 * size_mwh[None]
    return ends_mwh[:, 0] - room_mwh, ends_mwh[:, 1] + room_mwh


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
    tolerance_mwh = float(jnp.finfo(path.move_mwh.dtype).eps) ** 0.75 * chain.ceiling_mwh[None]
    distance_mwh = jnp.abs(chain.edges_mwh - path.move_mwh[:, None])
    on_edge = distance_mwh.min(axis=1) <= tolerance_mwh
    nearest = jnp.arange(distance_mwh.shape[1])[None, :, None] == distance_mwh.argmin(1)[:, None]
    edge_change = jnp.where(nearest, change.edges_mwh, 0).sum(axis=1)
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
    needed = lax.scan(back, limit_change[-1], inputs, reverse=True)[1]
    steps = (on_edge, edge_change, needed, leak_change, chain.retention)
    return lax.scan(forward, change.initial_mwh, steps)[1]
