"""The chain kernel: the exact optimum of one store with convex piecewise-linear costs.

If stored energy is worth `s`, step `t` takes every segment that costs less: call that `move_t(s)`.
The level up to which stored energy is worth more than `s` then follows backwards in time:

    level_T(s) = ceiling if end_value > s, else floor
    level_t(s) = clip((level_{t+1}(s) - move_t(s)) / retention_t, floor, ceiling)

Only the problem's own costs matter as values of `s`, so this is an element-wise scan with no sort
and no branch. The forward pass fills each segment up to the level of its cost.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A step needs only the costs of earlier steps. Dropping the others in three stages saves a third
# of the work; more stages cost more in compilation than they save.
_STAGES = 3
# Steps fused into one pass over the levels.
_UNROLL = 4


class Chain(NamedTuple):
    """Minimise the cost of the moves, less the value of the final level.

    Time is the first axis here and lanes the last, so that each step is one vector operation.
    """

    edges_mwh: Array  # (steps, segments + 1, lanes): rising moves into store, one of them zero
    cost: Array  # (steps, segments, lanes): per MWh stored, between two edges
    retention: Array  # (steps, lanes)
    floor_mwh: Array  # (steps, lanes): at each step's end; the plant must be able to hold it
    ceiling_mwh: Array  # (lanes,), as are all that follow
    initial_mwh: Array
    end_value: Array
    end_low_mwh: Array  # the final level comes as close to this range as it can
    end_high_mwh: Array


class Path(NamedTuple):
    move_mwh: Array  # (steps, lanes)
    stored_mwh: Array


@jax.custom_jvp
def solve_chain(chain: Chain) -> Path:
    """The optimal path of a chain whose costs rise within each step.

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

    inputs = (chain.edges_mwh, _fill_levels(chain), chain.retention)
    return lax.scan(step, chain.initial_mwh, inputs)[1]


def _fill_levels(chain: Chain) -> Array:
    """For each step and segment, the level up to which it pays to take that segment."""
    steps, segments, _ = chain.cost.shape
    # Per MWh held from the start, costs of different steps compare without rescaling.
    surviving = _surviving_share(chain.retention)
    cost, end_value = chain.cost * surviving[:, None], chain.end_value * surviving[-1]
    # A move must gain more than rounding: charging asks a little more, discharging a little less.
    precision = jnp.finfo(cost.dtype)
    margin = 8 * precision.eps * jnp.abs(cost) + precision.tiny
    worth = cost + jnp.where(chain.edges_mwh[:, 1:] > 0, margin, -margin)
    wants_more = worth < end_value[None, None]
    levels = jnp.where(wants_more, chain.end_high_mwh[None, None], chain.end_low_mwh[None, None])
    floor_before_mwh = jnp.roll(chain.floor_mwh, 1, axis=0)

    def step_back(levels: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        step, edges_mwh, cost, growth, floor_mwh = inputs
        asked = worth[: len(levels)]
        move_mwh = edges_mwh[0][None, None]
        for k in range(segments):
            move_mwh = jnp.where(
                asked > cost[k][None, None], edges_mwh[k + 1][None, None], move_mwh
            )
        before = (levels - move_mwh) * growth[None, None]
        # `where`, not `clip`, whose care for NaN costs time in this innermost loop.
        floor_mwh, ceiling_mwh = floor_mwh[None, None], chain.ceiling_mwh[None, None]
        before = jnp.where(before < floor_mwh, floor_mwh, before)
        before = jnp.where(before > ceiling_mwh, ceiling_mwh, before)
        return jnp.where(jnp.arange(len(levels))[:, None, None] < step, before, levels), None

    inputs = (jnp.arange(steps), chain.edges_mwh, cost, 1 / chain.retention, floor_before_mwh)
    stage_steps = _UNROLL * -(-steps // (_STAGES * _UNROLL))
    finished = []
    for stop in range(steps, 0, -stage_steps):
        start = max(stop - stage_steps, 0)
        stage = tuple(series[max(start, 1) : stop] for series in inputs)
        levels, _ = lax.scan(step_back, levels[:stop], stage, reverse=True, unroll=_UNROLL)
        finished.append(levels[start:])
    return jnp.concatenate(finished[::-1])


def _surviving_share(retention: Array) -> Array:
    """The running product of `retention`; on a CPU, a scan is faster than `cumprod`."""
    return lax.scan(
        lambda share, kept: (share * kept,) * 2, jnp.ones_like(retention[0]), retention
    )[1]


def most_decay() -> float:
    """The most leakage over a whole horizon, in e-folds, before scaled costs would underflow."""
    return -math.log(1e8 * float(jnp.finfo(jnp.result_type(float)).tiny))


def holdable_floor(
    floor_mwh: Array, ceiling_mwh: Array, initial_mwh: Array, most_mwh: Array, retention: Array
) -> Array:
    """The floor at each step's end, lowered where even charging all it can leaves a store below."""

    def step(highest_mwh: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        most_mwh, retention = inputs
        highest_mwh = jnp.minimum(highest_mwh * retention + most_mwh, ceiling_mwh)
        return highest_mwh, jnp.where(highest_mwh < floor_mwh, highest_mwh, floor_mwh)

    return lax.scan(step, initial_mwh, (most_mwh, retention))[1]


@solve_chain.defjvp
def _solve_chain_jvp(primals: tuple[Chain], tangents: tuple[Chain]) -> tuple[Path, Path]:
    path = solve_chain(*primals)
    return path, path_tangent(primals[0], tangents[0], path)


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
