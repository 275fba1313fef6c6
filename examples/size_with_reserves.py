"""The best battery for a wind plant in DK2, with and without reserves, as their prices fall.

Usage: python examples/size_with_reserves.py [HISTORY.csv] [--start DAY] [--end DAY]
"""

import argparse
import dataclasses
import datetime as dt

import jax
import numpy as np

import hppjax as hpp
from hppjax.strategies import Trader

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "history", nargs="?", help="with FCR prices; without one, the data is synthetic"
)
parser.add_argument("--start", help="the history's first local day to use")
parser.add_argument("--end", help="its last")
parser.add_argument("--count", type=int, default=4, help="the number of synthetic scenarios")
parser.add_argument("--days", type=int, default=365, help="their length")
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
energy_alone = hpp.Market.preset("dk2")
stacked = hpp.Market.preset("dk2", reserves=["fcr_n", "fcr_d_up", "fcr_d_down"])
end = dt.date(2025, 1, 1) + dt.timedelta(days=arguments.days - 1)
scenarios = hpp.scenarios.Synthetic(arguments.count, end=end)
if arguments.history:
    days = {"start": arguments.start, "end": arguments.end, "day_timezone": stacked.timezone}
    scenarios = hpp.read_history(arguments.history, fill_gaps="previous-day", **days)

battery = hpp.Battery(20, 40, soc_min=0.05, soc_max=0.95, wear_cost=4)
plant = hpp.Plant(wind_mw=120, export_mw=100, battery=battery)
costs = hpp.finance.Costs(battery_per_mw=150e3, battery_per_mwh=200e3, years=15)
bounds = {"power_mw": (0, 100), "duration_hours": (0.5, 6)}
markets = {"Energy alone": energy_alone}
for factor in (1, 0.5, 0.25, 0.1):
    markets[f"Reserves at {factor:.0%}"] = dataclasses.replace(stacked, reserve_price_factor=factor)

bare = hpp.Plant(wind_mw=120, export_mw=100)
without = hpp.finance.appraise(bare, costs, hpp.backtest(bare, energy_alone, Trader(), scenarios))
print(f"{'':<17} {'MW':>6} {'MWh':>6} {'Reserves a year':>16} {'Added NPV':>12}")
for name, market in markets.items():
    options = {"starts": 1, "fresh_scenarios": scenarios}
    found = hpp.size(plant, market, Trader(), scenarios, costs, bounds, **options)
    best, result = found.plant.battery, found.outcome.result
    yearly = np.mean(result.reserve_revenue) * 8760 / result.hours
    added = found.outcome.objective - np.mean(without.npv)
    print(
        f"{name:<17} {best.power_mw:>6.1f} {best.energy_mwh:>6.1f} {yearly:>16,.0f} {added:>12,.0f}"
    )
