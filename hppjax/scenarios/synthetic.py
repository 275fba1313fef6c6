"""A synthetic hourly market that needs no file.

Its constants are set so that its statistics lie among those of the Danish bidding zones in 2016,
2021 and 2023-24; docs/scenarios.md has the comparison. It forecasts no real market.
"""

import datetime as dt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.errors import whole_number
from hppjax.market.calendar import as_date, calendar_of_dates, date_span
from hppjax.market.rules import Market
from hppjax.parameters import pytree, static
from hppjax.scenarios.randomness import (
    START_STREAM,
    checked_seed,
    random_words,
    scenario_keys,
    uniforms,
)
from hppjax.scenarios.source import Date, Prepared, ScenarioModel, Series

_PRICE_LEVEL = 76.0
_YEARLY_PRICE_SPREAD = 0.15
_YEARLY_WIND_SPREAD = 0.08
_HOUR = np.arange(24) + 0.5
_DAILY_SHAPE = (
    0.88
    + 0.36 * np.exp(-(((_HOUR - 8.5) / 2.4) ** 2))
    + 0.42 * np.exp(-(((_HOUR - 19.2) / 2.8) ** 2))
    - 0.10 * np.exp(-(((_HOUR - 3.5) / 2.5) ** 2))
)
_LATITUDE = np.radians(56)


class _Drivers(NamedTuple):
    """Independent AR(1) processes of unit variance."""

    weather: Array
    wind_error: Array
    price: Array
    price_error: Array
    regulation: Array
    cloud: Array
    cloud_error: Array
    scarcity: Array


_HOURLY_CORRELATION = np.array([0.973, 0.925, 0.99, 0.88, 0.84, 0.96, 0.9, 0.85])


@pytree
class Synthetic(ScenarioModel):
    """Synthetic years with seasons, a daily price shape, negative hours, spikes and forecasts.

    Attributes:
        count: The number of scenarios.
        seed: Scenario `i` depends on this and on `i` alone.
        start: The first local day.
        end: The last local day; by default, the one that completes a year.
    """

    count: int = static(default=1000, kw_only=False)
    seed: int = static(default=0, kw_only=False)
    start: dt.date = static(default=dt.date(2025, 1, 1))
    end: dt.date | None = static(default=None)

    def __post_init__(self) -> None:
        start, end = date_span(as_date("start", self.start), self.end)
        vars(self).update(
            count=whole_number("count", self.count, 1),
            seed=checked_seed(self.seed),
            start=start,
            end=end,
        )

    def _prepare(self, market: Market) -> Prepared:
        a_year_on = self.start.replace(year=self.start.year + 1, day=1)
        end = self.end or a_year_on + dt.timedelta(days=self.start.day - 2)
        return Prepared(
            source=_Generator(jax.device_put(np.uint32(self.seed))),
            calendar=calendar_of_dates(self.start, end, market.timezone, 60),
            scenario_count=self.count,
            has_solar=True,
            is_valid=jax.device_put(np.True_),
            notices=("The data is synthetic: it shows the method, not what a real plant earns.",),
        )


class _State(NamedTuple):
    keys: Array
    drivers: Array  # (drivers, lanes), in the last hour
    price_level: Array  # (lanes, 1), like the next: they stay for a whole scenario
    windiness: Array


class _Generator(NamedTuple):
    seed: Array

    def start(self, scenario: Array) -> _State:
        keys = scenario_keys(self.seed, scenario)
        draws = uniforms(keys, jnp.int32(START_STREAM), len(_Drivers._fields) + 2)
        normal = jax.scipy.special.ndtri(draws.astype(float))
        price_level = _PRICE_LEVEL * jnp.exp(_YEARLY_PRICE_SPREAD * normal[:, :1])
        return _State(keys, normal[:, 2:].T, price_level, _YEARLY_WIND_SPREAD * normal[:, 1:2])

    def draw(self, state: _State, date: Date) -> tuple[_State, Series]:
        last, drivers = _advance(state, date)
        day = _market_day(drivers, state, date)
        return state._replace(drivers=last), jax.tree.map(lambda v: v[:, date.clock_step], day)


def _advance(state: _State, date: Date) -> tuple[Array, _Drivers]:
    """The drivers through the 24 clock hours of a day, `(lanes, 24)` each."""
    count, lanes = state.drivers.shape
    # Normal draws would cost more than the dispatch. One uniform byte a shock is enough, since
    # each driver sums many shocks and so is close to normal.
    words = random_words(state.keys, date.number, 24 * count // 4).T.reshape(24, -1, lanes)
    shocks = jnp.concatenate([(words >> bits) & 255 for bits in (0, 8, 16, 24)], axis=1)
    shocks = (shocks.astype(float) - 127.5) / float(np.std(np.arange(256)))
    memory = jnp.asarray(_HOURLY_CORRELATION, float)[:, None]

    def hour(drivers: Array, shock: Array) -> tuple[Array, Array]:
        drivers = memory * drivers + jnp.sqrt(1 - memory**2) * shock
        return drivers, drivers

    last, path = lax.scan(hour, state.drivers, shocks)
    return last, _Drivers(*path.transpose(1, 2, 0))


def _market_day(drivers: _Drivers, state: _State, date: Date) -> Series:
    winter = jnp.cos(2 * np.pi * (date.year_share - 0.03))

    # The outcome is the forecast plus an error that the forecast says nothing about.
    expected_weather = 0.9 * drivers.weather + 0.34 * winter + state.windiness
    wind = _power_curve(expected_weather + 0.42 * drivers.wind_error)
    wind_forecast = 0.012 + 0.96 * _power_curve(0.93 * expected_weather + 0.03)
    clear_sky = _clear_sky(date.year_share)[None]
    solar = clear_sky * _smooth_step(0.64 + 0.22 * drivers.cloud + 0.28 * drivers.cloud_error)
    solar_forecast = clear_sky * _smooth_step(0.6 + 0.16 * drivers.cloud)

    # The auction clears on forecasts, so those are what depress the price.
    weekend = (date.weekday >= 5).astype(float)
    demand = jnp.asarray(_DAILY_SHAPE, float)[None] * (1 + 0.16 * winter - 0.16 * weekend)
    tightness = demand * (1 + 0.27 * drivers.price) - 0.78 * wind_forecast - 0.3 * solar_forecast
    spike = 2.6 * demand**2 * jnp.maximum(drivers.scarcity - 1.9, 0) * (1 - wind_forecast)
    spot = _merit_order(tightness + 0.16 * drivers.price_error) + spike
    spot_forecast = _merit_order(tightness) + 0.02

    # The system tends to be short when the wind falls short, which is what makes errors costly.
    shortage = 0.99 * drivers.regulation - 0.14 * drivers.wind_error
    up, down = jnp.maximum(shortage - 0.66, 0), jnp.maximum(-shortage - 0.33, 0)
    up_spread, down_spread = 0.04 + 0.3 * up + 0.6 * up**2, 0.04 + 0.3 * down + 0.1 * down**2
    up_price = state.price_level * (spot + jnp.where(up > 0, up_spread, 0))
    down_price = state.price_level * (spot - jnp.where(down > 0, down_spread, 0))
    return Series(
        spot_price=state.price_level * spot,
        spot_price_forecast=state.price_level * spot_forecast,
        up_price=up_price,
        down_price=down_price,
        imbalance_price=jnp.where(up > 0, up_price, down_price),
        wind=wind,
        wind_forecast=wind_forecast,
        solar=solar,
        solar_forecast=solar_forecast,
    )


def _smooth_step(x: Array) -> Array:
    x = jnp.clip(x, 0, 1)
    return jnp.minimum(x * x * (3 - 2 * x), 1)


def _power_curve(weather: Array) -> Array:
    return _smooth_step(0.54 + 0.19 * weather) ** 2 * 0.98


def _merit_order(tightness: Array) -> Array:
    """Price over its usual level: steep when supply is tight, flatter below zero."""
    price = tightness + 0.08 + 0.45 * jnp.maximum(tightness - 0.7, 0) ** 2
    return jnp.where(price < 0, 0.6 * price, price)


def _clear_sky(year_share: Array) -> Array:
    """Solar output under a clear sky for each clock hour, from the sun's elevation."""
    declination = -0.409 * jnp.cos(2 * np.pi * (year_share + 0.027))
    hour_angle = jnp.asarray((_HOUR - 12.8) * np.pi / 12, float)
    height = float(np.sin(_LATITUDE)) * jnp.sin(declination)
    height += float(np.cos(_LATITUDE)) * jnp.cos(declination) * jnp.cos(hour_angle)
    return jnp.maximum(height, 0)
