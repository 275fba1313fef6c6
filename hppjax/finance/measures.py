"""Measures of cash flows, `(..., years + 1)`: one at the start, and one at each year's end."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hppjax.core.errors import InputError
from hppjax.core.lanes import ratio, working_precision
from hppjax.core.parameters import Range, batch_shape
from hppjax.finance.costs import RATE

_MONEY = Range("a finite amount")
# Where a rate of return is looked for, as the logarithm of growth: -90% to over 10,000% a year.
_GROWTHS = np.linspace(np.log(0.1), 4.7, 141)
_BISECTIONS = 50


def npv(cash_flows: ArrayLike, discount_rate: ArrayLike) -> Array:
    """The net present value."""
    return present_values(*_read(cash_flows, discount_rate)).sum(axis=-1)


def irr(cash_flows: ArrayLike) -> Array:
    """The internal rate of return: the highest at which the NPV falls through zero, or NaN."""
    return rate_of_return(_read(cash_flows, 0.0)[0])


def payback_years(cash_flows: ArrayLike, discount_rate: ArrayLike = 0.0) -> Array:
    """When the sum so far is last below zero, with each year's flow spread evenly; or infinity."""
    return years_to_pay_back(present_values(*_read(cash_flows, discount_rate)))


def levelised_cost(costs: ArrayLike, energy_mwh: ArrayLike, discount_rate: ArrayLike) -> Array:
    """Discounted costs over discounted energy. Both are by year, as cash flows are."""
    return cost_per_mwh(npv(costs, discount_rate), npv(energy_mwh, discount_rate))


def present_values(flows: Array, discount_rate: Array) -> Array:
    """`discount_rate` has the shape of the flows' leading axes."""
    return _discounted(flows, jnp.log1p(discount_rate))


def cost_per_mwh(cost: Array, energy_mwh: Array) -> Array:
    return jnp.where(energy_mwh <= 0, jnp.inf, ratio(*jnp.broadcast_arrays(cost, energy_mwh)))


@jax.jit
def rate_of_return(flows: Array) -> Array:
    fixed, everywhere = lax.stop_gradient(flows), jnp.ones(flows.shape[:-1])

    def is_worth_it(growth: Array) -> Array:
        return _discounted(fixed, growth).sum(axis=-1) > 0

    def climb(low: Array, growth: Array) -> tuple[Array, None]:
        return jnp.where(is_worth_it(growth * everywhere), growth, low), None

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / 2
        return jnp.where(is_worth_it(low + width), low + width, low), width

    growths = jnp.asarray(_GROWTHS, float)
    low = lax.scan(climb, -jnp.inf * everywhere, growths)[0]
    exists = jnp.isfinite(low) & (low < growths[-1])
    bracket = jnp.where(exists, low, 0), growths[1] - growths[0]
    root = lax.fori_loop(0, _BISECTIONS, halve, bracket)[0]
    # A Newton step from the root changes no value, and carries the implicit derivative.
    slope = jax.jvp(lambda growth: _discounted(fixed, growth).sum(-1), (root,), (everywhere,))[1]
    change = _discounted(flows - fixed, root).sum(axis=-1)
    return jnp.where(exists, jnp.expm1(root - ratio(change, slope)), jnp.nan)


@jax.jit
def years_to_pay_back(flows: Array) -> Array:
    total = jnp.cumsum(flows, axis=-1)
    year = jnp.expand_dims(jnp.arange(flows.shape[-1] - 1).astype(float), range(flows.ndim - 1))
    crosses = (total[..., :-1] < 0) & (total[..., 1:] >= 0)
    times = jnp.where(crosses, year - ratio(total[..., :-1], flows[..., 1:]), 0)
    years = jnp.where(total[..., -1] < 0, jnp.inf, times.max(axis=-1, initial=0))
    return jnp.where(jnp.isnan(total[..., -1]), jnp.nan, years)


def _discounted(flows: Array, growth: Array) -> Array:
    year = jnp.expand_dims(jnp.arange(flows.shape[-1]).astype(float), range(growth.ndim))
    return flows * jnp.exp(-growth[..., None] * year)


def _read(flows: ArrayLike, discount_rate: ArrayLike) -> tuple[Array, Array]:
    values: Any = _MONEY.read("cash_flows", flows)
    rate = RATE.read("discount_rate", discount_rate)
    if not np.ndim(values) or not values.shape[-1]:
        raise InputError("cash_flows must have the years as their last axis, from year 0.")
    batch = batch_shape({"cash_flows": values.shape[:-1], "discount_rate": np.shape(rate)})
    values, rate = working_precision((values, rate))
    return jnp.broadcast_to(values, (*batch, values.shape[-1])), jnp.broadcast_to(rate, batch)
