"""The strategies by the `kind` that a study names them with."""

from hppjax.strategies.base import Strategy
from hppjax.strategies.hedging import Filter, Integrated, Quantile, Reserve
from hppjax.strategies.named import BalanceOnly, DayAhead, NoBattery, Prescient
from hppjax.strategies.scheduled import MinImbalance, Separate, Stochastic
from hppjax.strategies.sequential import Sequential
from hppjax.strategies.threshold import Threshold
from hppjax.strategies.trading.trader import Trader

BY_KIND: dict[str, type[Strategy]] = {
    cls.kind: cls
    for cls in (
        Trader,
        *(NoBattery, BalanceOnly, DayAhead, Sequential, Prescient),
        *(Quantile, Filter, Reserve, Integrated),
        *(Separate, MinImbalance, Stochastic),
        Threshold,
    )
}
