"""The best battery with hindsight, ending as it began: one LP with the sizes as variables."""

import numpy as np

from tests.reference.highs import INF, BatteryModel


def best_battery(plant, history, cost_per_mw, cost_per_mwh, worth_of_revenue, most_mw, most_mwh):
    """Returns the NPV, the power and the energy. `worth_of_revenue` turns the period's into NPV."""
    model, battery, hours, steps = (
        BatteryModel(),
        plant.battery,
        history.step_minutes / 60,
        len(history),
    )
    (power,), (energy,) = model._columns(1, 0, most_mw), model._columns(1, 0, most_mwh)
    used, charge, discharge, stored = (model._columns(steps, 0, INF) for _ in range(4))
    model.highs.changeColsBounds(steps, used, np.zeros(steps), plant.wind_mw * history.wind)
    for t in range(steps):
        model._row(-plant.import_mw, plant.export_mw, {used[t]: 1, discharge[t]: 1, charge[t]: -1})
        model._row(-INF, 0, {charge[t]: 1, power: -1})
        model._row(-INF, 0, {discharge[t]: 1, power: -1})
        model._row(-INF, 0, {stored[t]: 1, energy: -battery.soc_max})
        model._row(0, INF, {stored[t]: 1, energy: -battery.soc_min})
        before = {stored[t - 1]: -1} if t else {energy: -battery.soc_initial}
        moves = {
            charge[t]: -hours * battery.charge_efficiency,
            discharge[t]: hours / battery.discharge_efficiency,
        }
        model._row(0, 0, {stored[t]: 1} | before | moves)
    model._row(0, 0, {stored[-1]: 1, energy: -battery.soc_initial})
    sale = history.spot_price * hours * worth_of_revenue
    columns = np.concatenate([[power, energy], used, discharge, charge]).astype(np.int32)
    cost = np.concatenate([[-cost_per_mw, -cost_per_mwh], sale, sale, -sale])
    model.highs.changeColsCost(len(columns), columns, cost)
    return model.run(), *model.highs.getSolution().col_value[:2]
