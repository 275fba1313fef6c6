"""A day-ahead price forecast that learns from the past alone.

Each clock hour has a ridge regression, shrunk towards one that all hours share. Prices are centred
and scaled by their recent past, and passed through asinh so that spikes do not steer the fit. See
Lago, Marcjasz, De Schutter and Weron (2021), "Forecasting day-ahead electricity prices".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.lanes import ratio

_WEEK_DAYS = 7
_MONTH_DAYS = 28
_KEPT_PER_DAY = 0.997  # of an earlier day's weight in the fit
_REFIT_DAYS = 4  # and daily in the first fortnight
# In days of data. With none, the forecast blends yesterday with last week's mean.
_SHARED_RIDGE = 3.0
_HOURLY_RIDGE = 4.0
_PRIOR = {"yesterday": 0.6, "week": 0.4}


class Evidence(NamedTuple):
    """By day and clock time, `(days, steps in 24 hours)`. A row is known at that day's gate."""

    latest_price: Array  # the day before's, or the latest that is known
    generation: tuple[Array, ...]  # forecasts
    weekday: Array  # (days,)


@jax.jit(static_argnames="delay_days")
def learned_prices(evidence: Evidence, price: Array, delay_days: int) -> Array:
    """Each day's forecast, fitted on the prices of the days at least `delay_days` before it.

    Like `price`, it is `(days, steps in 24 hours)`. It is zero on the first day.
    """
    latest, has_past = _hourly(evidence.latest_price), jnp.arange(len(price)) >= delay_days
    centre = _recent_mean(latest.mean(axis=1, keepdims=True), has_past, _WEEK_DAYS)
    scale = 1.5 * _recent_mean(jnp.abs(latest - centre).mean(1, keepdims=True), has_past, 14)
    # Prices that have not moved lately must not make the first that does look endless.
    scale += 0.02 * jnp.abs(centre)

    def scaled(prices: Array) -> Array:
        return jnp.arcsinh(ratio(prices - centre, scale))

    features = _price_features(latest, has_past, scaled) | _other_features(evidence, has_past)
    table = jnp.stack([jnp.broadcast_to(v, latest.shape) for v in features.values()], axis=-1)
    prior = jnp.asarray([_PRIOR.get(name, 0.0) for name in features])
    fitted = _online_fit(table, scaled(_hourly(price)), has_past, prior, delay_days)
    hourly = centre + scale * jnp.sinh(jnp.clip(fitted, -3, 3))
    steps = price.shape[1] // 24
    within_hour = evidence.latest_price - jnp.repeat(latest, steps, axis=1)
    forecast = jnp.repeat(hourly, steps, axis=1) + _recent_mean(within_hour, has_past, 14)
    return jnp.where(has_past[:, None], forecast, evidence.latest_price)


def _price_features(
    latest: Array, has_past: Array, scaled: Callable[[Array], Array]
) -> dict[str, Array]:
    first = jnp.argmax(has_past).astype(jnp.int32)

    def earlier(days: int) -> Array:
        return latest[jnp.maximum(jnp.arange(len(latest), dtype=jnp.int32) - days, first)]

    yesterday, month = scaled(latest), _recent_mean(latest, has_past, _MONTH_DAYS)
    return {
        "yesterday": yesterday,
        "week": scaled(_recent_mean(latest, has_past, _WEEK_DAYS)),
        "month": scaled(month),
        "two days before": scaled(earlier(1)),
        "a week before": scaled(earlier(_WEEK_DAYS - 1)),
        "yesterday's mean": yesterday.mean(axis=1, keepdims=True),
        "yesterday's least": yesterday.min(axis=1, keepdims=True),
        "yesterday's most": yesterday.max(axis=1, keepdims=True),
        "yesterday's last": yesterday[:, -1:],
    }


def _other_features(evidence: Evidence, has_past: Array) -> dict[str, Array]:
    features = {"constant": jnp.ones((1, 1))}
    for weekday in (0, 4, 5, 6):
        features[f"weekday {weekday}"] = (evidence.weekday == weekday).astype(float)[:, None]
    for number, forecast in enumerate(map(_hourly, evidence.generation)):
        before = jnp.concatenate([forecast[:1], forecast[:-1]])
        usual = _recent_mean(before, has_past, _WEEK_DAYS)
        today, yesterday = 3 * (forecast - usual), 3 * (before - usual)
        padded = jnp.concatenate([yesterday[:, -2:], today, today[:, -1:], today[:, -1:]], axis=1)
        own = [today, yesterday, today.mean(1, keepdims=True), yesterday.mean(1, keepdims=True)]
        own += padded[:, :-4], padded[:, 4:], yesterday[:, -1:], today * forecast
        features |= {f"generation {number}, {k}": values for k, values in enumerate(own)}
    return features


def _online_fit(table: Array, outcome: Array, counts: Array, prior: Array, delay: int) -> Array:
    """`table` is `(days, hours, features)`. No day's outcome reaches a fit before its time."""
    days, hours, size = table.shape
    identity = jnp.eye(size)
    rows = jnp.concatenate([table, outcome[..., None]], axis=-1)
    rows = jnp.where(counts[:, None, None], rows, 0)
    arrived = jnp.pad(rows, [(delay, 0), (0, 0), (0, 0)])[:days]

    def towards(start: Array, moments: Array, ridge: float) -> Array:
        pull = ridge * jnp.concatenate([identity, start[:, None]], axis=1)
        return _solved(moments + pull[None])

    def refit(moments: Array) -> Array:
        shared = towards(prior, moments.mean(axis=0, keepdims=True), _SHARED_RIDGE)[0]
        return towards(shared, moments, _HOURLY_RIDGE)

    def next_day(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        (moments, weights), (features, new, is_due) = state, inputs
        moments = _KEPT_PER_DAY * moments + new[:, :-1, None] * new[:, None, :]
        weights = lax.cond(is_due, refit, lambda _: weights, moments)
        return (moments, weights), (features * weights).sum(axis=-1)

    day = np.arange(days)
    first = jnp.zeros((hours, size, size + 1)), jnp.zeros((hours, size))
    inputs = table, arrived, (day < 14) | (day % _REFIT_DAYS == 0)
    return lax.scan(jax.checkpoint(next_day), first, inputs)[1]


def _solved(systems: Array) -> Array:
    """Gauss-Jordan on `(systems, n, n + 1)`, positive definite.

    A batched LAPACK call can deadlock XLA's threads on a CPU.
    """

    def eliminate(k: int, systems: Array) -> Array:
        row = systems[:, k] / systems[:, k, k][:, None]
        return (systems - systems[:, :, k, None] * row[:, None]).at[:, k].set(row)

    return lax.fori_loop(0, systems.shape[1], eliminate, systems)[..., -1]


def _hourly(table: Array) -> Array:
    return table.reshape(len(table), 24, -1).mean(axis=-1)


def _recent_mean(table: Array, counts: Array, days: int) -> Array:
    """Of each row and those before it that count, with weights that fade over about `days`."""

    def fade(sums: Array, row: Array) -> tuple[Array, Array]:
        return (sums * (1 - 2 / (days + 1)) + row,) * 2

    rows = jnp.where(counts[:, None], jnp.pad(table, [(0, 0), (0, 1)], constant_values=1), 0)
    sums = lax.scan(fade, jnp.zeros(rows.shape[1]), rows)[1]
    return ratio(sums[:, :-1], sums[:, -1:])
