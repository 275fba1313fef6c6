"""Strategies that bid on the wind's distribution, and keep the battery for its errors."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import InputError
from hppjax.core.parameters import POWER, Numbers, Range, number, pytree, static
from hppjax.optimise.solvers import Solver
from hppjax.scenarios.distributions import Uniform
from hppjax.scenarios.training import (
    UNTRAINED,
    Trained,
    checked_distribution,
    fit_notices,
    uncertainty_of,
)
from hppjax.scenarios.uncertainty import WindUncertainty
from hppjax.strategies.base import Ready, Setting, Strategy, unplanned_notices
from hppjax.strategies.bidders import Bid, Outlook, Plan, unsolved_bid
from hppjax.strategies.controllers import Moment, Request, cover_errors, stay_idle
from hppjax.strategies.descent import Room, descend
from hppjax.strategies.expected_profit import Generation, Offer, Prospect
from hppjax.strategies.reserve_plan import ITERATIONS, method_of, reserve_problem

_DAYS = Range("a finite number of days above 0", low=0, low_allowed=False)


@pytree
class Quantile(Trained, Strategy):
    """Bid the quantile that is best for the wind alone, and leave the battery idle (Ding's 1).

    It takes the training options, as do the three strategies that build on it.

    Attributes:
        distribution: "quantiles", "logistic" or "uniform" to fit one, or a `WindUncertainty`.
        spread_days: The mean age of the past up and down prices whose spreads it expects.
        price_foresight: Bid on the real spot, up and down prices, but not on the real wind.
        foresight: Bid on the real prices and generation.
    """

    kind = "quantile"
    _has_battery = False
    distribution: str | WindUncertainty = static(default="quantiles")
    spread_days: Numbers = number(_DAYS, default=14.0)
    price_foresight: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_training()
        vars(self)["distribution"] = checked_distribution(self.distribution)
        if not isinstance(self.distribution, str) and any(
            getattr(self, name) for name in UNTRAINED
        ):
            raise InputError("distribution is given, so nothing is trained. Leave training out.")

    @property
    def _spread_memory_days(self) -> Numbers:
        return self.spread_days

    @property
    def _knows_prices(self) -> bool:
        return self.foresight or self.price_foresight

    def _ready(self, setting: Setting) -> Ready:
        bare = dataclasses.replace(self, **UNTRAINED, distribution="quantiles")
        notices = unplanned_notices(setting.plant)
        if setting.market.imbalance_pricing != "two-price":
            notices += ("It is made for two-price settlement. Here it expects imbalance at spot.",)
        elif not self._knows_prices:
            notices += ("On the first day it knows no spreads, and expects imbalance at spot.",)
        if self.foresight:
            return Ready(bare, None, notices)
        if not isinstance(self.distribution, str):
            return Ready(bare, uncertainty_of(self.distribution, None), notices)
        training = self._training("the wind's distribution", *setting[1:])
        uncertainty = uncertainty_of(self.distribution, training)
        return Ready(bare, uncertainty, notices + fit_notices(training), training)

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        prospect = self._problem(outlook, None)[0]
        bid_mw = prospect.quantile_bid_mw()
        offer = Offer(bid_mw, jnp.zeros_like(bid_mw), jnp.zeros_like(bid_mw))
        return unsolved_bid(_plan_of(offer), outlook, {"expected_profit": prospect.profit(offer)})

    def _control(self, moment: Moment) -> Request:
        return stay_idle(moment)

    def _problem(self, outlook: Outlook, connection_mw: Array | None) -> tuple[Prospect, Room]:
        wind = outlook.wind
        predicted = Uniform(wind, wind) if self.foresight else outlook.knowledge.given(wind)
        generation = Generation(predicted, outlook.plant.wind_mw[:, None], outlook.solar_mw)
        series = outlook.price, outlook.up_price, outlook.down_price, outlook.interval_hours
        return reserve_problem(
            outlook.plant, connection_mw, generation, series, outlook.midnight_mwh
        )


@pytree
class Filter(Quantile):
    """Bid as `Quantile`, and cover each error with the battery as far as it can (Ding's 2).

    Attributes:
        battery_connection_mw: Gives the battery a line of its own, so that it cannot take what the
            wind's `export_mw` spills. By default the two share one connection.
    """

    kind = "filter"
    _has_battery = True
    battery_connection_mw: Numbers | None = number(POWER, default=None)

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        return super()._bid(outlook, solver)._replace(details={})  # (3) does not describe it

    def _control(self, moment: Moment) -> Request:
        power_mw = moment.plant.battery.power_mw
        return cover_errors(moment, power_mw, power_mw, self.battery_connection_mw)


@pytree
class Reserve(Filter):
    """Bid as `Quantile`, and cover errors only within reserves planned for that bid (Ding's 3).

    Attributes:
        iterations: The most that the descent takes from each start.
        starts: The number of starting points. By default one, or four if `exact` is False.
    """

    kind = "reserve"
    _moves_bids: ClassVar[bool] = False
    iterations: int = static(default=ITERATIONS)
    starts: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        method_of(self.iterations, self.starts, exact=True)

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        method = method_of(self.iterations, self.starts, solver.exact)
        method = method._replace(moves_bids=self._moves_bids)
        offer, profits = descend(*self._problem(outlook, self.battery_connection_mw), method)
        return unsolved_bid(_plan_of(offer), outlook, {"expected_profit": profits[:, -1]})

    def _control(self, moment: Moment) -> Request:
        charge_mw, discharge_mw = (
            jnp.maximum(sign * moment.plan.battery_mw, 0) for sign in (-1, 1)
        )
        return cover_errors(moment, charge_mw, discharge_mw, self.battery_connection_mw)


@pytree
class Integrated(Reserve):
    """Plan bids and reserves together, and operate as `Reserve` (Ding's 4)."""

    kind = "integrated"
    _moves_bids = True


def _plan_of(offer: Offer) -> Plan:
    return Plan(offer.bid_mw, offer.discharge_mw - offer.charge_mw, jnp.zeros_like(offer.bid_mw))
