"""Reserves stacked on energy, as a textbook MILP. It shares no code with hppjax.

Each product has one variable for each block, and the headroom rows are plain inequalities.
"""

import numpy as np

from tests.reference.highs import INF, DispatchModel
from tests.reference.real_plant import RealPlantModel


class Stacking:
    """Adds reserves to a model of dispatch."""

    def stack(self, products, initial_mwh, limits_mw, market_mw):
        """`limits_mw` are series: of charge, discharge, import and export."""
        battery, self.products = self.plant.battery, products
        self.held = [self._blocks(product, market_mw.get(product.name)) for product in products]
        self.block_columns = np.unique(np.concatenate(self.held)).astype(np.int32)
        self.priced = np.concatenate([self.priced, self.block_columns])
        charge_mw, discharge_mw, import_mw, export_mw = np.broadcast_arrays(*limits_mw, self.hours)[
            :4
        ]
        start = self._columns(1, initial_mwh, initial_mwh)
        levels = np.concatenate([start, self.stored])
        for t in np.flatnonzero(self.hours):
            up, down = self._taken(t, "up_power"), self._taken(t, "down_power")
            self._row(-INF, discharge_mw[t], up | {self.discharge[t]: 1, self.charge[t]: -1})
            self._row(-INF, charge_mw[t], down | {self.discharge[t]: -1, self.charge[t]: 1})
            self._row(-INF, export_mw[t], up | self._export(t))
            self._row(-INF, import_mw[t], down | self._export(t, -1))
            up = self._taken(t, "up_hours", 1 / battery.discharge_efficiency)
            down = self._taken(t, "down_hours", battery.charge_efficiency)
            for level in levels[t : t + 2]:
                self._row(-INF, -self.floor_mwh, up | {level: -1})
                self._row(-INF, self.ceiling_mwh, down | {level: 1})
        self._activate()

    def reserve_cost(self, price, reserve_prices):
        """Of the block columns."""
        cost, wear = np.zeros(self.block_columns[-1] + 1), self.plant.battery.wear_cost
        for product, held in zip(self.products, self.held, strict=True):
            up, down = product.up_activation, product.down_activation
            paid = (product.activation_price != "none") * (up - down) * price
            money = (reserve_prices[product.name] + paid - wear * (up + down)) * self.hours
            np.add.at(cost, held, money)
        return cost[self.block_columns]

    def _blocks(self, product, market_mw):
        """The column of each step."""
        starts = np.cumsum(self.hours) - self.hours
        _, block = np.unique((starts + 1e-6) // product.block_hours, return_inverse=True)
        columns = self._columns(block.max() + 1, 0, INF)[block]
        if market_mw is not None:
            share = 1 if product.market_share is None else product.market_share
            most_mw = share * np.broadcast_to(market_mw, self.steps)
            for t in np.flatnonzero(self.hours):
                self._row(-INF, most_mw[t], {columns[t]: 1})
        return columns

    def _taken(self, t, need, factor=1):
        pairs = zip(self.products, self.held, strict=True)
        return {held[t]: factor * getattr(p, need) for p, held in pairs if getattr(p, need)}

    def _activate(self):
        """Into the rows that already have a step's charge, at its efficiency."""
        battery, cycled = self.plant.battery, {}
        for t in np.flatnonzero(self.hours):
            drawn = self._taken(t, "up_activation", self.hours[t] / battery.discharge_efficiency)
            stored = self._taken(t, "down_activation", self.hours[t] * battery.charge_efficiency)
            for column in drawn.keys() | stored.keys():
                out_mwh, in_mwh = drawn.get(column, 0), stored.get(column, 0)
                self.highs.changeCoeff(self.balance_rows[t], column, out_mwh - in_mwh)
                for row in self.cycle_rows.get(self.charge[t], ()):
                    cycled[row, column] = cycled.get((row, column), 0) + out_mwh + in_mwh
        for (row, column), mwh in cycled.items():
            self.highs.changeCoeff(row, column, mwh)

    def _row(self, low, high, terms):
        """The base model's rows of stored energy are its only equalities with a level in them."""
        if low == high and not hasattr(self, "held") and set(terms) & set(self.stored):
            vars(self).setdefault("balance_rows", []).append(self.highs.getNumRow())
        super()._row(low, high, terms)

    def _cap_cycles(self):
        first = self.highs.getNumRow()
        super()._cap_cycles()
        day = (np.cumsum(self.hours) - self.hours + 1e-6) // 24
        self.cycle_rows = {c: [first + int(d)] for c, d in zip(self.charge, day, strict=True)}

    cycle_rows = {}  # noqa: RUF012


class StackingModel(Stacking, DispatchModel):
    """One plant, horizon and set of products. It can be solved again for another day."""

    def __init__(self, plant, steps, products, *, step_hours=1.0, binary=True):
        super().__init__(plant, steps, step_hours=step_hours, binary=binary)
        battery = plant.battery
        limits_mw = battery.power_mw, battery.power_mw, plant.import_mw, plant.export_mw
        self.stack(products, battery.soc_initial * battery.energy_mwh, limits_mw, {})

    def set_day(self, price, generation_mw, reserve_prices):
        least = np.minimum(generation_mw, 0 if self.plant.curtailment else self.plant.export_mw)
        self.highs.changeColsBounds(self.steps, self.used, least, generation_mw)
        sale, wear = price * self.hours, self.plant.battery.wear_cost * self.hours
        reserves = self.reserve_cost(price, reserve_prices)
        self.cost = np.concatenate([sale, -sale - wear, sale - wear, reserves])
        self.highs.changeColsCost(len(self.priced), self.priced, self.cost)


class _RealPlantStacking(Stacking, RealPlantModel):
    pass


def stacking_optimum(
    plant, price, generation_mw, *, reserves, reserve_prices, step_hours=1.0, **terms
):
    """Takes the arguments of `solve_dispatch`, for one problem. Returns money and shortfall.

    The battery must be able to keep its floor, and the plant may have no inverter.
    """
    battery = plant.battery
    initial_mwh = terms.pop("initial_mwh", battery.soc_initial * battery.energy_mwh)
    ends = {k: terms.pop(k) for k in ("end_value", "end_soc", "initial_export_mw") if k in terms}
    model = _RealPlantStacking(plant, price, generation_mw, step_hours, initial_mwh, terms)
    available = terms.get("battery_availability", 1)
    limits_mw = (
        available * (battery.power_mw if battery.charge_mw is None else battery.charge_mw),
        available * battery.power_mw,
        np.minimum(plant.import_mw, terms.get("import_limit_mw", INF)) + battery.auxiliary_mw,
        np.minimum(plant.export_mw, terms.get("export_limit_mw", INF)),
    )
    model.stack(reserves, initial_mwh, limits_mw, terms.get("reserve_market_mw", {}))
    model.cost = np.concatenate([model.cost, model.reserve_cost(price, reserve_prices)])
    model.highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)  # only slow here
    return model.optimum(**ends)
