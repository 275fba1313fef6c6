"""What each part of the trader adds to a plant's profit, and to its battery's share of hindsight.

Usage: python examples/trader_parts.py [HISTORY.csv] [--market NAME] [--start DAY] [--end DAY]
"""

import argparse
import dataclasses
import datetime as dt

import jax
import numpy as np

import hppjax as hpp
from hppjax.strategies import DayAhead, Prescient, Trader

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--market", default="dk1", help="a zone, or a preset of fixed rules")
parser.add_argument("--start", help="the history's first local day to use")
parser.add_argument("--end", help="its last")
parser.add_argument("--count", type=int, default=10, help="the number of synthetic scenarios")
parser.add_argument("--days", type=int, default=365, help="their length")
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
market = hpp.Market.preset(arguments.market)
end = dt.date(2025, 1, 1) + dt.timedelta(days=arguments.days - 1)
scenarios = hpp.scenarios.Synthetic(arguments.count, end=end)
if arguments.history:
    days = {"start": arguments.start, "end": arguments.end, "day_timezone": market.timezone}
    scenarios = hpp.read_history(arguments.history, fill_gaps="previous-day", **days)
plants = hpp.Plant(120, 100, hpp.Battery(np.array([20, 0]), np.array([60, 0])))


def profit_and_added(strategy):
    result = hpp.backtest(plants, market, strategy, scenarios)
    profit, bare = np.mean(result.profit_per_year, axis=-1)
    return profit, profit - bare


plain = Trader(price_forecast="yesterday", end_value=0, price_limits=False, replans=False)
rows = {"day-ahead": DayAhead(), "Fixed volumes, and the battery keeps its plan": plain}
for name, option in {
    "A learned price forecast": {"price_forecast": "learned"},
    "A value for energy at midnight": {"end_value": None},
    "A new plan, and the controller": {"replans": True},
    "Price limits": {"price_limits": True},
}.items():
    rows[f"+ {name}"] = plain = dataclasses.replace(plain, **option)

best, most = profit_and_added(Prescient())
for name, strategy in rows.items():
    profit, added = profit_and_added(strategy)
    print(f"{name:<46} {profit:>11,.0f} a year {added / most:>5.0%}")
print(f"{'prescient':<46} {best:>11,.0f} a year {1:>5.0%}")
