"""Selling above a threshold price, against the bound: Dar, Kar and Chow, Tables I to IV.

Usage: python examples/threshold_policy.py [HISTORY.csv] [--count N]
"""

import argparse
import datetime as dt

import numpy as np

import hppjax as hpp
from hppjax.strategies import Prescient, Threshold

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--count", type=int, default=100, help="the number of Markov scenarios")
arguments = parser.parse_args()

DAYS = 28
market = hpp.Market.preset("real-time")
data = hpp.scenarios.Synthetic()
if arguments.history:
    data = hpp.read_history(arguments.history, fill_gaps="previous-day")
history = hpp.scenarios.sample(data, market)
steps = DAYS * 24 * 60 // history.step_minutes
if len(history) < 2 * steps:
    parser.error(f"the history must cover {2 * DAYS} days")


def period(first):
    start = history.start + first * dt.timedelta(minutes=history.step_minutes)
    series = {
        name: getattr(history, name)[first : first + steps] for name in ("spot_price", "wind")
    }
    return hpp.History(start=start, step_minutes=history.step_minutes, **series)


earlier, tested = period(len(history) - 2 * steps), period(len(history) - steps)
stores_mwh = np.array([*range(0, 50, 5), DAYS * 24])  # the last can never fill
efficiencies = np.array([[1], [0.9]])
battery = hpp.Battery(
    1, stores_mwh, soc_initial=0, charge_efficiency=1, discharge_efficiency=efficiencies
)
plant = hpp.Plant(wind_mw=1, export_mw=1, battery=battery, curtailment=False)
own, stale, bound = (
    hpp.backtest(plant, market, strategy, tested, trace=[0])
    for strategy in (Threshold(), Threshold(training=earlier), Prescient())
)

print(*history.notices, sep="\n")
print(f"Revenue of 1 MW of wind over {DAYS} days from {tested.start:%Y-%m-%d}.")
print("The paper's shares rest on a site in New York and five-minute prices in July 2006.")
cases = {
    "I: no losses": (own, 0, [100, 85, 89, 91, 91, 91, 93, 95, 96, 96, 97]),
    "II: 90% efficiency": (own, 1, [100, 84, 89, 90, 90, 90, 92, 94, 94, 95, 95]),
    "III: statistics of the 28 days before": (
        stale,
        0,
        [100, 86, 88, 86, 86, 86, 85, 84, 84, 82, 82],
    ),
}
for title, (result, row, papers) in cases.items():
    print(f"\nTable {title}\n      MWh    policy     bound   share  paper")
    for column, paper in enumerate(papers):
        revenue, most = result.profit[row, column, 0], bound.profit[row, column, 0]
        store = f"{stores_mwh[column]}" if column < len(papers) - 1 else "unlimited"
        print(f"{store:>9} {revenue:9,.0f} {most:9,.0f} {revenue / most:7.1%} {paper:5}%")

print("\nTable IV: with unlimited storage")
for title, (result, row, _) in cases.items():
    price, chance = (
        result.details[k][row, -1, 0] for k in ("threshold_price", "selling_probability")
    )
    peak, bound_peak = (r.trace.stored_mwh[row, -1].max() for r in (result, bound))
    print(
        f"{title.partition(':')[0]:>3}: threshold {price:.2f}, selling there with chance "
        f"{chance:.2f}; the store peaks at {peak:.1f} MWh, and the bound's at {bound_peak:.1f}"
    )

scenarios = hpp.scenarios.Markov(history, arguments.count, training=tested)
endless = hpp.Battery(
    1, 2 * len(history), soc_initial=0, charge_efficiency=1, discharge_efficiency=1
)
plant = hpp.Plant(wind_mw=1, export_mw=1, battery=endless, curtailment=False)
result = hpp.backtest(plant, market, Threshold(training=tested), scenarios)
sold = result.delivered_mwh.sum() / result.generated_mwh.sum()
print(f"\nOver {result.hours / 24:,.0f} days of the chains fitted to those four weeks,", end=" ")
print(f"a lossless and unlimited store has sold {sold:.1%} of the wind, and holds the rest.")
