"""A grid of battery sizes as one batch, on synthetic years.

Usage: python examples/battery_sizes.py [--count N]
"""

import argparse

import numpy as np

import hppjax as hpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=100, help="the number of scenarios")
scenarios = hpp.scenarios.Synthetic(parser.parse_args().count)

power_mw = np.array([0, 10, 20, 40])[:, None]
duration_hours = np.array([1, 2, 4])
plants = hpp.Plant(120, 100, hpp.Battery(power_mw, power_mw * duration_hours))
market = hpp.Market.preset("nordic-two-price")
result = hpp.backtest(plants, market, hpp.strategies.DayAhead(), scenarios)

profit = np.asarray(result.profit_per_year).mean(axis=-1)  # (powers, durations)
print("Yearly gain from the battery, on synthetic data")
print(" " * 5, *(f"{hours:>10} h" for hours in duration_hours))
for power, gains in zip(power_mw[1:, 0], profit[1:] - profit[0], strict=True):
    print(f"{power:>2} MW", *(f"{gain:>12,.0f}" for gain in gains))
