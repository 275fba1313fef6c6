"""The named strategies. Each is a bidder and a controller."""

import abc
from typing import ClassVar

from hppjax.dispatch.solvers import Solver
from hppjax.parameters import PRICE, SHARE, Numbers, Parameters, number, pytree, static
from hppjax.strategies.bidders import Bid, Outlook, bid_forecast, bid_optimum
from hppjax.strategies.controllers import Moment, Request, stay_idle, track_bid


@pytree
class Strategy(Parameters, abc.ABC):
    kind: ClassVar[str]
    foresight: bool = static(default=False)

    @abc.abstractmethod
    def _bid(self, outlook: Outlook, solver: Solver) -> Bid: ...

    @abc.abstractmethod
    def _control(self, moment: Moment) -> Request: ...


@pytree
class NoBattery(Strategy):
    """Bid the forecast and leave the battery idle: the base case.

    Attributes:
        foresight: Bid on the real generation in place of its forecast.
    """

    kind = "no-battery"

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        return bid_forecast(outlook)

    def _control(self, moment: Moment) -> Request:
        return stay_idle(moment)


@pytree
class BalanceOnly(Strategy):
    """Bid the forecast, and use the battery only to deliver that bid (Das, section II-B).

    Attributes:
        foresight: Bid on the real generation in place of its forecast.
    """

    kind = "balance-only"

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        return bid_forecast(outlook)

    def _control(self, moment: Moment) -> Request:
        return track_bid(moment)


@pytree
class DayAhead(Strategy):
    """Bid the best schedule for the forecasts, then track it (Das; Zhu's spot market strategy).

    Attributes:
        foresight: Bid on the real prices and generation in place of their forecasts.
        end_soc: A goal for each plan's last level, as a share of capacity; None leaves it free.
        end_value: What a plan counts for each MWh left at its end. It is never part of the profit.
    """

    kind = "day-ahead"
    end_soc: Numbers | None = number(SHARE, default=None)
    end_value: Numbers = number(PRICE, default=0.0)

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        return bid_optimum(outlook, solver, self.end_value, self.end_soc)

    def _control(self, moment: Moment) -> Request:
        return track_bid(moment)


BY_KIND: dict[str, type[Strategy]] = {cls.kind: cls for cls in (NoBattery, BalanceOnly, DayAhead)}
