"""A plant with every term of `solve_dispatch`, as a textbook MILP.

Wind, solar, sales and purchases are separate variables, and the inverter is a row of its own.
"""

import numpy as np

from tests.reference.highs import INF, BatteryModel, DispatchModel


class RealPlantModel(DispatchModel):
    def __init__(self, plant, price, generation_mw, step_hours, initial_mwh, terms):
        BatteryModel.__init__(self)
        battery, steps = plant.battery, len(price)

        def series(name, default):
            return np.broadcast_to(np.asarray(terms.get(name, default), float), steps)

        self.plant, self.steps, self.hours = plant, steps, np.broadcast_to(step_hours, steps)
        self.floor_mwh = battery.soc_min * battery.energy_mwh
        self.ceiling_mwh = battery.soc_max * battery.energy_mwh
        solar_mw, available = series("solar_generation_mw", 0), series("battery_availability", 1)
        export_mw = np.minimum(plant.export_mw, series("export_limit_mw", INF))
        import_mw = np.minimum(plant.import_mw, series("import_limit_mw", INF))
        inverter_mw = INF if plant.inverter_mw is None else plant.inverter_mw
        charge_mw = battery.power_mw if battery.charge_mw is None else battery.charge_mw
        wind, solar = (self._columns(steps, 0, mw) for mw in (generation_mw - solar_mw, solar_mw))
        self.charge = self._columns(steps, 0, charge_mw * available)
        self.discharge = self._columns(steps, 0, battery.power_mw * available)
        self.sold = self._columns(steps, 0, export_mw)
        self.bought = self._columns(steps, 0, import_mw + battery.auxiliary_mw)
        self.stored = self._columns(steps, self.floor_mwh, self.ceiling_mwh)
        # Several baseload contracts: export is shared out among them, as the model sees fit.
        firm = terms.get("baseload", [(series("firm_mw", 0), series("shortfall_penalty", 0))])
        missing = [self._columns(steps, 0, mw) for mw, _ in firm]
        below_zero = self._columns(steps, 0, INF)
        passing_mw = generation_mw - solar_mw + np.minimum(solar_mw, inverter_mw)
        for t, hours in enumerate(self.hours):
            own = {self.discharge[t]: 1, self.charge[t]: -1}
            made = {wind[t]: 1, solar[t]: 1}
            draw_mw = battery.auxiliary_mw
            self._row(draw_mw, draw_mw, made | own | self._export(t, -1))
            self._row(-inverter_mw, inverter_mw, {solar[t]: 1} | own)
            if not plant.curtailment:
                self._row(min(passing_mw[t], export_mw[t]), INF, made)
            promised_mw = sum(np.broadcast_to(mw, steps)[t] for mw, _ in firm)
            short = {columns[t]: 1 for columns in (*missing, below_zero)}
            self._row(promised_mw, INF, self._export(t) | short)
            retention = (1 - battery.leakage_per_hour) ** hours
            balance = {
                self.stored[t]: 1,
                self.charge[t]: -battery.charge_efficiency * hours,
                self.discharge[t]: hours / battery.discharge_efficiency,
            }
            start_mwh = 0 if t else retention * initial_mwh
            self._row(
                start_mwh, start_mwh, balance | ({self.stored[t - 1]: -retention} if t else {})
            )
        if battery.max_cycles_per_day is not None:
            self._cap_cycles()
        self._forbid_overlap(max(charge_mw, battery.power_mw))

        premium = series("generation_premium", 0)
        money = [
            *((columns, premium) for columns in (wind, solar)),
            *((columns, -battery.wear_cost) for columns in (self.charge, self.discharge)),
            (self.sold, price),
            (self.bought, -series("import_price", price)),
            *((columns, -penalty) for columns, (_, penalty) in zip(missing, firm, strict=True)),
            (below_zero, -np.max([penalty for _, penalty in firm], axis=0)),
        ]
        self.priced = np.concatenate([columns for columns, _ in money])
        self.cost = np.concatenate([per_mwh * self.hours for _, per_mwh in money])

    def _export(self, t, sign=1):
        return {self.sold[t]: sign, self.bought[t]: -sign}


def real_plant_optimum(plant, price, generation_mw, *, step_hours=1.0, initial_mwh=None, **terms):
    """Takes the arguments of `solve_dispatch`, for one problem. Returns money and shortfall."""
    if initial_mwh is None:
        initial_mwh = plant.battery.soc_initial * plant.battery.energy_mwh
    ends = {k: terms.pop(k) for k in ("end_value", "end_soc", "initial_export_mw") if k in terms}
    model = RealPlantModel(plant, price, generation_mw, step_hours, initial_mwh, terms)
    model.highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)  # only slow here
    return model.optimum(**ends)
