"""The relaxation of a chain whose costs fall at zero: their convex envelope.

One straight bridge then replaces the last segments that discharge and the first that charge.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.optimise.chain.kernel import Chain


class Envelope(NamedTuple):
    cost: Array  # (steps, segments, lanes): rising
    fall: Array  # (steps, lanes): of the chain's own costs at zero; above zero under a bridge


def envelope_of(chain: Chain) -> Envelope:
    edges_mwh, costs = jnp.unstack(chain.edges_mwh, axis=1), jnp.unstack(chain.cost, axis=1)
    segments = list(zip(edges_mwh, edges_mwh[1:], costs, strict=False))
    dearest, cheapest = (
        jnp.array(-jnp.inf, float),
        jnp.array(jnp.inf, float),
    )  # of discharging, and of charging
    for low, high, cost in segments:
        dearest = jnp.where((low < high) & (high <= 0), cost, dearest)
    for low, high, cost in reversed(segments):
        cheapest = jnp.where((low < high) & (low >= 0), cost, cheapest)
    falls = dearest > cheapest
    bridge = jnp.clip(_bridge_cost(segments), cheapest, dearest)
    rising: list[Array] = []
    for low, high, cost in segments:
        bridged = jnp.where(high <= 0, jnp.minimum(cost, bridge), jnp.maximum(cost, bridge))
        cost = jnp.where(falls, bridged, cost)
        # The cost of a segment of no length may be out of order.
        rising.append(jnp.where(low < high, cost, rising[-1]) if rising else cost)
    return Envelope(jnp.stack(rising, axis=1), jnp.where(falls, dearest - cheapest, 0))


def _bridge_cost(segments: list[tuple[Array, Array, Array]]) -> Array:
    """From each edge below zero, the flattest chord to one above. The steepest of those."""
    tangents = []
    for first in range(len(segments) - 1):
        start_mwh, high_mwh, cost = segments[first]
        money, flattest = cost * (high_mwh - start_mwh), jnp.array(jnp.inf, float)
        for low_mwh, high_mwh, cost in segments[first + 1 :]:
            money += cost * (high_mwh - low_mwh)
            chord = money / jnp.where(high_mwh > start_mwh, high_mwh - start_mwh, 1)
            flattest = jnp.where((high_mwh > 0) & (chord < flattest), chord, flattest)
        tangents.append(jnp.where(start_mwh < 0, flattest, -jnp.inf))
    return functools.reduce(jnp.maximum, tangents)


def losses_of(chain: Chain, envelope: Envelope, move_mwh: Array) -> Array:
    """How much more each move costs than the envelope says: nothing beyond the bridge's ends."""
    edges_mwh, lifts = (
        jnp.unstack(v, axis=1) for v in (chain.edges_mwh, chain.cost - envelope.cost)
    )
    from_left = from_right = jnp.zeros_like(move_mwh)
    for low, high, lift in zip(edges_mwh, edges_mwh[1:], lifts, strict=False):
        reached_mwh = jnp.clip(move_mwh, low, high)
        from_left += jnp.where(high <= 0, lift * (reached_mwh - low), 0)
        from_right += jnp.where(high > 0, lift * (reached_mwh - high), 0)
    loss = jnp.minimum(from_left, from_right)
    rounding_mwh = 16 * jnp.finfo(move_mwh.dtype).eps * chain.ceiling_mwh[None]
    return jnp.where((envelope.fall > 0) & (loss > envelope.fall * rounding_mwh), loss, 0)
