"""Measures over scenarios, which are the last axis. Low values are the bad ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hppjax.core.errors import InputError
from hppjax.core.lanes import ratio, working_precision
from hppjax.core.parameters import SHARE, Range, as_floats
from hppjax.runtime.programs import program

TAIL = Range("a share above 0 and at most 1 (write the worst 5% as 0.05)", 0, 1, low_allowed=False)
_PERCENT = Range("a percentage from 1 to 100 (write P90 as 90)", 1, 100)


def mean(values: ArrayLike, probability: ArrayLike | None = None) -> Array:
    """Scenarios are equally likely unless each has a `probability`, here and below."""
    return _mean(*_read(values, probability))


@program()
def _mean(values: Array, probability: Array | None) -> Array:
    return jnp.sum(values * _chance(values, probability), axis=-1)


def quantile(values: ArrayLike, level: float, probability: ArrayLike | None = None) -> Array:
    """Interpolated between scenarios; with probabilities, the first that reaches `level`."""
    return _quantile(_one(SHARE, level), *_read(values, probability))


@program()
def _quantile(level: float, values: Array, probability: Array | None) -> Array:
    values, chance = _sorted(values, _chance(values, probability))
    if probability is None:
        return jnp.quantile(values, level, axis=-1)
    is_short = jnp.cumsum(chance, axis=-1)[..., :-1] < level - 4 * jnp.finfo(values.dtype).eps
    found = jnp.take_along_axis(values, is_short.sum(axis=-1, keepdims=True), axis=-1)[..., 0]
    return jnp.where(jnp.isnan(values[..., -1]), jnp.nan, found)


def narrowed(values: Array, share: Array, probability: Array | None, axis: int = -1) -> Array:
    """With only that share of each scenario's distance from the mean of those that are known."""
    is_known = jnp.isfinite(values)
    weights = is_known.astype(float)
    if probability is not None:
        weights *= jnp.expand_dims(probability, np.delete(np.arange(values.ndim), axis).tolist())
    total = jnp.sum(weights * jnp.where(is_known, values, 0), axis, keepdims=True)
    centre = ratio(total, weights.sum(axis, keepdims=True))
    return values + (share - 1) * (values - centre)


def exceedance(values: ArrayLike, percent: float, probability: ArrayLike | None = None) -> Array:
    """An investor's P50 or P90: what that many of a hundred scenarios reach or beat."""
    percent = _one(_PERCENT, percent, "percent")
    return quantile(values, (100 - percent) / 100, probability)


def cvar(values: ArrayLike, level: float = 0.05, probability: ArrayLike | None = None) -> Array:
    """The mean of the worst share `level`. The scenario on its edge counts in part."""
    return _cvar(_one(TAIL, level), *_read(values, probability))


@program()
def _cvar(level: float, values: Array, probability: Array | None) -> Array:
    values, chance = _sorted(values, _chance(values, probability))
    inside = jnp.clip(level - (jnp.cumsum(chance, axis=-1) - chance), 0, chance)
    return jnp.sum(values * inside, axis=-1) / level


def _one(allowed: Range, level: float, name: str = "level") -> Any:
    if np.ndim(value := allowed.read(name, level)):
        raise InputError(f"{name} must be one number. For several, call it for each.")
    return value


def _sorted(values: Array, chance: Array) -> tuple[Array, Array]:
    order = jnp.argsort(values, axis=-1)
    return jnp.take_along_axis(values, order, axis=-1), jnp.take_along_axis(chance, order, axis=-1)


def _chance(values: Array, probability: Array | None) -> Array:
    chance = jnp.ones_like(values) if probability is None else probability
    chance = jnp.broadcast_to(chance, values.shape)
    return chance / chance.sum(axis=-1, keepdims=True)


def _read(values: ArrayLike, probability: ArrayLike | None) -> tuple[Array, Array | None]:
    numbers = working_precision(as_floats("values", values, "numbers"))
    if not numbers.ndim or not numbers.shape[-1]:
        raise InputError("values must have the scenarios as their last axis.")
    if probability is None:
        return numbers, None
    chance = working_precision(SHARE.read("probability", probability))
    pairs = zip(chance.shape[::-1], numbers.shape[::-1], strict=False)
    if chance.ndim > numbers.ndim or any(own not in (1, size) for own, size in pairs):
        raise InputError(
            f"probability has shape {chance.shape} and values {numbers.shape}. Give one for "
            "each scenario."
        )
    return numbers, chance
