"""Save a backtest, a gradient and a sizing, found on whatever devices this process is given."""

import sys

import jax
import numpy as np

import hppjax as hpp
from tests.histories import NORDIC, das_plant, random_history


def results(devices):
    # A count that four does not divide, and a plant whose searches call back from each device.
    scenarios = hpp.scenarios.Bootstrap(random_history(), 7, block_days=1)
    strategy = hpp.strategies.DayAhead()

    def backtest(energy_mwh, **options):
        plant = das_plant(battery=hpp.Battery(34, energy_mwh))
        return hpp.backtest(plant, NORDIC, strategy, scenarios, devices=devices, **options)

    result = backtest(np.array([50.0, 70.0, 245.0]), chunk_size=2, trace=[5])
    costs, bounds = hpp.finance.Costs(battery_per_mwh=1e4), {"energy_mwh": (10, 300)}
    options = {"most_evaluations": 3, "starts": 1, "exact": False, "devices": devices}
    sizing = hpp.size(das_plant(), NORDIC, strategy, scenarios, costs, bounds, **options)
    return {
        "profit": result.profit,
        "branching_days": result.branching_days,
        "stored_mwh": result.trace.stored_mwh,
        "slope": jax.grad(lambda size: backtest(size).profit.mean())(71.3),
        "path": sizing.path["objective"],
    }


if __name__ == "__main__":
    path, *joining = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if joining:
        address, process = joining
        options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, int(process), **options)
    np.savez(path, devices=jax.device_count(), **results(jax.devices()))
