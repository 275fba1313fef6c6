"""Strategies that bid on point forecasts, or on none. Each is a bidder and a controller."""

from hppjax.dispatch.solvers import Solver
from hppjax.errors import InputError
from hppjax.parameters import PRICE, SHARE, Numbers, number, pytree, static
from hppjax.strategies.base import Strategy
from hppjax.strategies.bidders import Bid, Outlook, bid_forecast, bid_optimum
from hppjax.strategies.controllers import Moment, Request, follow_plan, stay_idle, track_bid


@pytree
class NoBattery(Strategy):
    """Bid the forecast and leave the battery idle: the base case.

    Attributes:
        foresight: Bid on the real generation in place of its forecast.
    """

    kind = "no-battery"
    _has_battery = False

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


@pytree
class Prescient(Strategy):
    """Plan the whole period as one problem, with hindsight: a bound on spot sales (Dar).

    Each step's export is sold at the spot price, however long the market's bids are.

    Attributes:
        foresight: Always True.
        end_soc: A goal for the period's last level, as a share of capacity; None leaves it free.
        end_value: What the plan counts for each MWh left at the end. It is not part of the profit.
    """

    kind = "prescient"
    _plans_once = True
    foresight: bool = static(default=True)
    end_soc: Numbers | None = number(SHARE, default=None)
    end_value: Numbers = number(PRICE, default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.foresight:
            raise InputError("foresight is false, but 'prescient' always has it. Leave it out.")

    def _bid(self, outlook: Outlook, solver: Solver) -> Bid:
        return bid_optimum(outlook, solver, self.end_value, self.end_soc)

    def _control(self, moment: Moment) -> Request:
        return follow_plan(moment)
