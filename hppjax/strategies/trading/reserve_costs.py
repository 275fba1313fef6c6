"""What holding a reserve costs a trader, beyond what a plan on point forecasts can see.

Series are `(lanes, steps)`, and money is for each MW sold and hour.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import ratio
from hppjax.market.reserve_product import ReserveProduct
from hppjax.market.reserves import capacity_price
from hppjax.optimise.chain.value_curve import Grid
from hppjax.strategies.stages import Outlook
from hppjax.strategies.trading.reserve_needs import Rates, limits_off_forecast, sure_limits
from hppjax.strategies.trading.valuation import Options

# What a free MW earns beyond the plan, in widths of the grid: always, more with intraday markets,
# and more again for the share of its charging that the plan may not count on.
_FLEXIBILITY, _INTRADAY, _UNSURE = 0.07, 0.04, 0.15
_ERRORS = [NormalDist().inv_cdf((k + 0.5) / 9) for k in range(9)]  # equally likely


class Forgone(NamedTuple):
    """For each MW of headroom."""

    flexibility: Array  # what a free battery earns from surprises; half for either way
    curtailment: Array  # of generation that the upward headroom is expected to crowd out
    planned_curtailment: Array  # as the forecast alone has that

    @classmethod
    def of(cls, options: Options, outlook: Outlook) -> "Forgone":
        nothing = jnp.zeros_like(outlook.step_hours)
        if options.foresight:
            return cls(nothing, nothing, nothing)
        payoff, power_mw = outlook.payoff, outlook.storage.power_mw[:, None]
        likely_mw, sure_mw = (
            own.most_battery_mw[0] for own in (outlook.limits, sure_limits(options, outlook))
        )
        unsure = ratio(likely_mw - sure_mw, outlook.storage.charge_mw[:, None])
        unsure = lax.stop_gradient(unsure.mean(axis=1, keepdims=True))  # it only chooses the plan
        widths = _FLEXIBILITY + _INTRADAY * bool(outlook.market.intraday) + _UNSURE * unsure
        flexibility = widths * Grid.around(payoff.price.T).width[:, None]

        def crowded_share(error: float) -> Array:
            limits = limits_off_forecast(outlook, error)
            return jnp.clip(1 + ratio(limits.generation_mw - limits.output_mw, power_mw), 0, 1)

        price = outlook.by_step(jnp.maximum(payoff.lowest_price - payoff.curtailment_price, 0))
        expected = sum(map(crowded_share, _ERRORS)) / len(_ERRORS)
        return cls(flexibility, price * expected, price * crowded_share(0.0))

    def unplanned(self, product: ReserveProduct) -> Array:
        up_mw, down_mw = product.up_power[:, None], product.down_power[:, None]
        curtailment = self.curtailment - self.planned_curtailment
        return self.flexibility * (up_mw + down_mw) / 2 + curtailment * up_mw


def _activation_pay(product: ReserveProduct, outlook: Outlook) -> Array | float:
    """Every price that it may be settled at is expected at spot."""
    rates = Rates.of(product, outlook)
    if rates is None or product.activation_price == "none":
        return 0.0
    return (rates.up - rates.down)[:, None] * outlook.expected["spot_price"]


def net_price(product: ReserveProduct, outlook: Outlook, forgone: Forgone) -> Array:
    """What a plan counts."""
    price = capacity_price(product, outlook.expected, outlook.market.reserve_price_factor)
    return price + _activation_pay(product, outlook) - forgone.unplanned(product)


def break_even_price(product: ReserveProduct, outlook: Outlook, forgone: Forgone) -> Array:
    """By block: what it forgoes, and what activation costs in wear and energy beyond its pay."""
    storage, rates = outlook.storage, Rates.of(product, outlook)
    cost = forgone.unplanned(product) + forgone.planned_curtailment * product.up_power[:, None]
    if rates is not None:
        cost += (storage.wear_cost * (rates.up + rates.down))[:, None]
        cost -= rates.drift_mw(storage)[:, None] * outlook.expected["spot_price"]
    return outlook.blocks(product).mean(
        cost - _activation_pay(product, outlook), outlook.step_hours
    )
