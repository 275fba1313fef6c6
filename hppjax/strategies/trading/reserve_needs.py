"""What a trader keeps free for its reserves: their own needs, and margins for what it cannot know.

Series are `(lanes, steps)`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import along_steps, transposed
from hppjax.data.forecaster import conditions_of
from hppjax.data.history import GENERATORS
from hppjax.data.learning import usual_activation
from hppjax.market.intraday import sessions_of
from hppjax.market.reserve_product import ReserveProduct, needs_of
from hppjax.market.reserves import activation_spread, as_served, headroom_of, serving_needs
from hppjax.market.rules import Market, reserves_of
from hppjax.plant.dynamics import Storage
from hppjax.plant.headroom import Duty, Headroom, holding
from hppjax.plant.limits import Limits, limits_of
from hppjax.strategies.stages import Outlook
from hppjax.strategies.trading.valuation import Options

# All in standard deviations: of the forecast's error, and of the energy that is called.
_GENERATION_MARGIN = 2.0
_POWER_MARGIN = 1.5
_ENERGY_MARGIN = 2.0
_LEAST_HOURS = 0.1  # of calls that the energy margin covers


class Rates(NamedTuple):
    """The MWh that are expected to be called for each MW and hour, `(lanes,)`."""

    up: Array
    down: Array

    @classmethod
    def of(cls, product: ReserveProduct, outlook: Outlook) -> "Rates | None":
        if (usual := usual_activation(product.name, outlook.expected)) is not None:
            return cls(*as_served(product, *usual))
        rates = product.up_activation, product.down_activation
        if all(rate is None for rate in rates):
            return None
        return cls(*(jnp.zeros_like(product.up_power) if v is None else v for v in rates))

    def drift_mw(self, storage: Storage) -> Array:
        return self.down * storage.charge_efficiency - self.up / storage.discharge_efficiency


def planned_needs(product: ReserveProduct, outlook: Outlook) -> Headroom:
    """With the power to restore the charge, and energy for the calls until it can."""
    needs, rates = needs_of(product), Rates.of(product, outlook)
    if rates is None:
        return needs
    spread, serving = activation_spread(*rates), serving_needs(product)
    extra_hours = (
        _ENERGY_MARGIN * spread * (_hours_unrestored(product, outlook.market) + _LEAST_HOURS) ** 0.5
    )
    return Headroom(
        jnp.maximum(needs.up_mw, serving.up_mw + _POWER_MARGIN * spread),
        jnp.maximum(needs.down_mw, serving.down_mw + _POWER_MARGIN * spread),
        needs.up_mwh + extra_hours,
        needs.down_mwh + extra_hours,
    )


def _hours_unrestored(product: ReserveProduct, market: Market) -> float:
    """How long a call can go unanswered by any trade."""
    by_imbalance = market.deliberate_imbalance and product.restores_by_imbalance
    if by_imbalance or market.bid_minutes is None:
        return 0.0
    continuous = [s.index_hours for s in sessions_of(market.intraday) if s.is_continuous]
    return min(continuous, default=30.0)


def limits_off_forecast(outlook: Outlook, error: float) -> Limits:
    """By step, if generation missed its forecast by so many standard deviations."""
    plant, series = outlook.plant, outlook.expected
    for name in (name for name in GENERATORS if name in series and error):
        # The error of a square root is much the same at any output.
        spread = series[f"usual_{name}_{'shortfall' if error < 0 else 'excess'}"]
        root = jnp.clip(jnp.sqrt(series[name] + 1e-12) + error * spread, 0, 1)
        series = series | {name: jnp.where(series[name] > 0, root**2, 0)}
    return limits_of(along_steps(plant), conditions_of(plant, series))


def sure_limits(options: Options, outlook: Outlook) -> Limits:
    """By bid interval. The battery counts only on the generation that will very likely come."""
    margin = 0.0 if options.foresight else _GENERATION_MARGIN
    low, high = (limits_off_forecast(outlook, sign * margin) for sign in (-1, 1))
    charge_mw, discharge_mw = outlook.least((low.most_battery_mw[0], high.most_battery_mw[1]))
    return dataclasses.replace(outlook.limits, charge_mw=charge_mw, discharge_mw=discharge_mw)


def duty_of(options: Options, outlook: Outlook) -> Duty:
    """Its stored energy can serve every later step, and end the day as was promised."""
    held, storage = outlook.holdings, outlook.storage
    assert held is not None
    products = reserves_of(outlook.market)
    headroom = headroom_of({p.name: planned_needs(p, outlook) for p in products}, held.volume_mw)
    rates = {p.name: own for p in products if (own := Rates.of(p, outlook)) is not None}
    serving, drift_mw = headroom, jnp.zeros_like(headroom.up_mw)
    if rates:
        serving = headroom_of({p.name: serving_needs(p) for p in products}, held.volume_mw)
    for name, own in rates.items():
        drift_mw += own.drift_mw(storage)[:, None] * held.volume_mw[name]
    spare_mw = headroom.up_mw - serving.up_mw, headroom.down_mw - serving.down_mw

    along, hours = along_steps(storage), outlook.step_hours
    limits = jax.tree.map(outlook.by_step, sure_limits(options, outlook))
    charge_mw, discharge_mw = holding(limits, *headroom[:2]).most_battery_mw
    moves_mwh = [along.move_mwh(mw, hours) + drift_mw * hours for mw in (-charge_mw, discharge_mw)]
    rows = (*headroom.stored_range_mwh(along), *moves_mwh, along.retention(hours))
    least_mwh, most_mwh = transposed(_reachable(transposed(rows), held.handover.range_mwh(storage)))
    return Duty(*headroom[:2], *spare_mw, least_mwh, most_mwh, drift_mw)


def _reachable(rows: tuple[Array, ...], end_mwh: tuple[Array, Array]) -> tuple[Array, Array]:
    """A row is a step's range of stored energy, its highest and lowest move, and its retention."""

    def back(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        floor_mwh, ceiling_mwh, highest_mwh, lowest_mwh, retention = row
        least_mwh, most_mwh = (jnp.clip(mwh, floor_mwh, ceiling_mwh) for mwh in later)
        starts_mwh = (least_mwh - highest_mwh) / retention, (most_mwh - lowest_mwh) / retention
        before = tuple(jnp.clip(mwh, floor_mwh, ceiling_mwh) for mwh in starts_mwh)
        return before, (least_mwh, most_mwh)

    return lax.scan(back, end_mwh, rows, reverse=True)[1]
