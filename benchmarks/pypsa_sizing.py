"""The peer of `size` with hindsight, as a PyPSA user would write it. It imports no hppjax.

Arguments: a history's file, its first time in UTC, and the costs for each MW and each MWh.
"""

import sys

import numpy as np
import pandas as pd
import pypsa

file, start, per_mw, per_mwh = sys.argv[1:]
history = pd.read_csv(file, index_col="time", parse_dates=True).loc[start:].tz_localize(None)
annuity = np.sum(1.07 ** -np.arange(1, 26)) * 8760 / len(history)
network = pypsa.Network()
network.set_snapshots(history.index)
network.add("Bus", ["plant", "cells"])
network.add("Generator", "wind", bus="plant", p_nom=120, p_max_pu=history["wind"])
grid = {"p_min_pu": -1, "p_max_pu": 0.2, "marginal_cost": history["spot_price"]}
network.add("Generator", "grid", bus="plant", p_nom=100, **grid)
store = {"e_nom_max": 1200, "e_cyclic": True, "capital_cost": float(per_mwh) / annuity}
network.add("Store", "battery", bus="cells", e_nom_extendable=True, **store)
link = {"efficiency": 0.95, "p_nom_extendable": True}
charge = {"p_nom_max": 200, "capital_cost": float(per_mw) / annuity}
network.add("Link", "charge", bus0="plant", bus1="cells", **link, **charge)
network.add("Link", "discharge", bus0="cells", bus1="plant", **link)


def one_inverter(network, snapshots):
    power = network.model["Link-p_nom"]
    network.model.add_constraints(power.loc["charge"] == 0.95 * power.loc["discharge"])


network.optimize(solver_name="highs", extra_functionality=one_inverter, log_to_console=False)
power_mw, energy_mwh = network.links.p_nom_opt["charge"], network.stores.e_nom_opt["battery"]
print(-network.objective * annuity, power_mw, energy_mwh)
