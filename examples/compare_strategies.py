"""What a battery adds under each strategy, and what perfect forecasts would add to that.

Usage: python examples/compare_strategies.py [HISTORY.csv] [--market NAME] [--count N]
"""

import argparse

import hppjax as hpp
from hppjax.strategies import BalanceOnly, DayAhead, NoBattery, Trader

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--count", type=int, default=200, help="the number of scenarios")
parser.add_argument("--market", default="dk1", help="a zone, or a preset of fixed rules")
arguments = parser.parse_args()

scenarios = hpp.scenarios.Synthetic(arguments.count)
if arguments.history:
    history = hpp.read_history(arguments.history, fill_gaps="previous-day")
    scenarios = hpp.scenarios.Bootstrap(history, arguments.count)
plant = hpp.Plant(wind_mw=120, export_mw=100, battery=hpp.Battery(power_mw=20, energy_mwh=60))
market = hpp.Market.preset(arguments.market)

base = hpp.backtest(plant, market, NoBattery(), scenarios)
print(*base.notices, f"no-battery: {base.profit_per_year.mean():,.0f} a year", sep="\n")
for name, strategy in {
    "trader": Trader(),
    "balance-only": BalanceOnly(),
    "day-ahead": DayAhead(),
    "day-ahead with foresight": DayAhead(foresight=True),
}.items():
    result = hpp.backtest(plant, market, strategy, scenarios)
    gain = result.profit.mean() / base.profit.mean() - 1
    print(f"{name}: {gain:+.1%} in {result.cycles.mean():.0f} cycles")
