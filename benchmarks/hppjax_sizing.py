"""`size` with hindsight, as an analyst's script: the same task as `pypsa_sizing.py`.

Arguments: a history's file, its first local date, and the costs for each MW and each MWh.
"""

import sys

import jax

import hppjax as hpp

jax.config.update("jax_enable_x64", True)
file, start, per_mw, per_mwh = sys.argv[1:]
market = hpp.Market.preset("dk2")
history = hpp.read_history(file, start=start, timezone=market.timezone, fill_gaps="previous-day")
plant = hpp.Plant(120, 100, hpp.Battery(20, 60), import_mw=20)
costs = hpp.finance.Costs(
    battery_per_mw=float(per_mw), battery_per_mwh=float(per_mwh), battery_life_cycles=1e9
)
bounds = {"power_mw": (0, 200), "energy_mwh": (0, 1200)}
battery = hpp.size(plant, market, hpp.strategies.Prescient(), history, costs, bounds).plant.battery
print(f"{battery.power_mw:.1f} MW / {battery.energy_mwh:.1f} MWh")
