"""The rate of return of any cash flows that have one. Growth is log(1 + rate)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.lanes import any_lane, ratio
from hppjax.plant.fading import year_numbers
from hppjax.runtime.programs import program

# Close together near zero, and out to rates of -100% + 1e-13 and of 1e13.
_GROWTHS = 0.25 * np.sinh(np.linspace(-5.5, 5.5, 160))
_BISECTIONS = 55


class _Bracket(NamedTuple):
    low: Array
    high: Array
    sign: Array  # of the NPV at `low`; zero if no root was found


@program()
def rate_of_return(flows: Array) -> Array:
    fixed = lax.stop_gradient(flows)
    bracket, nearest = _scan(fixed)
    changes_sign = (fixed > 0).any(axis=-1) & (fixed < 0).any(axis=-1)
    is_open = changes_sign & (bracket.sign == 0)
    closer = lax.cond(any_lane(is_open), _around, lambda *_: bracket, fixed, nearest)
    bracket = jax.tree.map(lambda own, other: jnp.where(is_open, own, other), closer, bracket)
    root = _bisect(lambda growth: _worth(fixed, growth) * bracket.sign > 0, *bracket[:2])
    exists = (bracket.sign != 0) & jnp.isfinite(fixed).all(axis=-1)
    root = jnp.where(exists, root, 0)
    # A Newton step from the root changes no value, and carries the implicit derivative.
    change = _worth(flows - fixed, root, like=fixed)
    slope = -_worth(fixed * _years(fixed), root, like=fixed)
    return jnp.where(exists, jnp.expm1(root - ratio(change, slope)), jnp.nan)


def _scan(flows: Array) -> tuple[_Bracket, Array]:
    """The best change of sign, and the number of the growth at which the NPV is nearest to zero."""
    nothing, growths = jnp.zeros(flows.shape[:-1]), jnp.asarray(_GROWTHS, float)

    def climb(state: tuple, growth: Array) -> tuple[tuple, Array]:
        best, last = state
        terms = flows * _weights(flows, growth + nothing)
        sign = jnp.sign(terms.sum(axis=-1))
        is_better = (sign * last.sign < 0) & (last.sign >= best.sign)  # a fall beats a rise
        is_better |= (sign * last.sign < 0) & (best.sign == 0)
        found, here = last._replace(high=growth + nothing), _Bracket(growth, growth, sign)
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, best)
        last = jax.tree.map(lambda new, old: jnp.where(sign != 0, new, old), here, last)
        return (best, last), ratio(jnp.abs(terms.sum(axis=-1)), jnp.abs(terms).sum(axis=-1))

    def keep_nearest(state: tuple, step: tuple[Array, Array]) -> tuple[tuple, None]:
        own, least, nearest = state
        own, size = climb(own, step[1])
        return (own, jnp.minimum(size, least), jnp.where(size < least, step[0], nearest)), None

    none, numbers = _Bracket(nothing, nothing, nothing), jnp.arange(len(growths), dtype=jnp.int32)
    first = (none, none), nothing + 1, nothing.astype(jnp.int32)
    ((best, _), _, nearest), _ = lax.scan(keep_nearest, first, (numbers, growths))
    return best, nearest


def _around(flows: Array, nearest: Array) -> _Bracket:
    """Two roots may lie between neighbouring growths, on either side of a turning point."""
    growths = jnp.asarray(_GROWTHS, float)
    low, high = (growths[jnp.clip(nearest + by, 0, len(growths) - 1)] for by in (-1, 1))
    outside = jnp.sign(_worth(flows, low))
    slopes = -flows * _years(flows)
    turn = _bisect(lambda growth: _worth(slopes, growth, like=flows) * outside < 0, low, high)
    crosses = _worth(flows, turn) * outside <= 0
    low, high = jnp.where(outside > 0, low, turn), jnp.where(outside > 0, turn, high)
    return _Bracket(low, high, crosses.astype(float))


def _bisect(is_below: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_up = is_below(middle)
        return jnp.where(goes_up, middle, ends[0]), jnp.where(goes_up, ends[1], middle)

    return lax.fori_loop(0, _BISECTIONS, halve, (low, high))[1]


def _worth(flows: Array, growth: Array, like: Array | None = None) -> Array:
    return jnp.sum(flows * _weights(flows if like is None else like, growth), axis=-1)


def _weights(flows: Array, growth: Array) -> Array:
    """Discount factors, scaled so that the largest of a year with a flow is one."""
    year, has_flow = _years(flows), flows != 0
    first, last = (
        jnp.where(has_flow, year, year.max()).min(-1),
        jnp.where(has_flow, year, 0).max(-1),
    )
    exponent = growth[..., None] * (jnp.where(growth > 0, first, last)[..., None] - year)
    return jnp.exp(jnp.minimum(exponent, 60))


def _years(flows: Array) -> Array:
    return year_numbers(0, flows.shape[-1], flows.ndim)
