"""Zhu's balancing and re-dispatch problems, (21)-(42), as one MILP in HiGHS.

It shares no code with hppjax. Offers are variables, each dispatch interval has its binary, and the
model is kept for a day: a stage only changes bounds.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tests.histories import local_times
from tests.reference.highs import INF, BatteryModel


class Day(NamedTuple):
    """Series by dispatch interval, from a history and the trace of a run on it."""

    hours: float
    per_settlement: int
    per_offer: int
    spot: np.ndarray
    expected_price: np.ndarray
    real_price: np.ndarray
    day_ahead_mw: np.ndarray
    hour_ahead_mw: np.ndarray
    persistence_mw: np.ndarray
    level_mwh: np.ndarray  # at the start
    bid_mw: np.ndarray
    up_mw: np.ndarray
    down_mw: np.ndarray
    imbalance_mw: np.ndarray
    schedule_mw: np.ndarray


class Stage(NamedTuple):
    step: int
    is_balancing: bool


def regulation_price(history):
    up, down = history.up_price - history.spot_price, history.spot_price - history.down_price
    is_up, is_down = (up > 0) & (up >= down), (down > 0) & (down > up)
    return np.select([is_up, is_down], [history.up_price, history.down_price], history.spot_price)


def days_of_run(plant, history, trace, settlement_minutes=15, offer_minutes=60):
    steps = {k: np.asarray(v).ravel() for k, v in vars(trace).items() if k.endswith(("mw", "mwh"))}
    hour_ahead_mw = plant.wind_mw * history.wind_hour_ahead
    series = (
        history.spot_price,
        history.regulation_price_forecast,
        regulation_price(history),
        plant.wind_mw * history.wind_forecast,
        hour_ahead_mw,
        np.append(hour_ahead_mw[0], plant.wind_mw * history.wind[:-1]),
        np.append(plant.battery.soc_initial * plant.battery.energy_mwh, steps["stored_mwh"][:-1]),
        *(steps[name] for name in ("bid_mw", "up_offer_mw", "down_offer_mw")),
        steps["export_mw"] - steps["bid_mw"] - steps["regulation_mw"],
        steps["schedule_mw"],
    )
    minutes, times = history.step_minutes, local_times(history)
    lengths = (minutes / 60, settlement_minutes // minutes, offer_minutes // minutes)
    days = itertools.groupby(range(len(times)), key=lambda step: times[step].date())
    return [Day(*lengths, *(v[day] for v in series)) for day in (list(day) for _, day in days)]


def knowledge(day, stage):
    """The wind forecast, the bound regulation, the first free offer, and the past imbalance."""
    step, k = stage.step, np.arange(len(day.spot))
    offer, ahead = step // day.per_offer, k // day.per_offer - step // day.per_offer
    wind_mw = np.where(ahead <= 1, day.hour_ahead_mw, day.day_ahead_mw)
    first_free = offer + (1 if stage.is_balancing else 2)
    is_running = k // day.per_settlement == step // day.per_settlement
    if not stage.is_balancing:
        wind_mw = np.where(is_running, day.persistence_mw[step], wind_mw)
    signal = np.where(ahead == 0, (day.real_price - day.spot)[step], day.expected_price - day.spot)
    regulation_mw = np.select([signal > 0, signal < 0], [day.up_mw, -day.down_mw])
    regulation_mw = np.where(k // day.per_offer < first_free, regulation_mw, 0)
    built_up_mwh = day.imbalance_mw[is_running & (k < step)].sum() * day.hours
    return wind_mw, regulation_mw, first_free, built_up_mwh


class SequentialModel(BatteryModel):
    def __init__(self, plant, day, *, offers=True, end_value=0.0, binary=True):
        super().__init__()
        battery, hours, steps = plant.battery, day.hours, len(day.spot)
        self.plant, self.day, self.steps, self.offers = plant, day, steps, offers
        self.used, self.charge, self.discharge = (self._columns(steps, 0, 0) for _ in range(3))
        self.stored = self._columns(steps + 1, 0, 0)  # at each step's start
        intervals = steps // day.per_settlement
        self.surplus, self.shortage = (self._columns(intervals, 0, INF) for _ in range(2))
        self.up, self.down = (self._columns(steps // day.per_offer, 0, 0) for _ in range(2))
        up_price = np.maximum(day.expected_price, day.spot)
        down_price = np.minimum(day.expected_price, day.spot)
        is_up, is_down = up_price > day.spot, down_price < day.spot  # (25), (26)

        for k in range(steps):  # (31)
            retention = (1 - battery.leakage_per_hour) ** hours
            terms = {self.stored[k + 1]: 1, self.stored[k]: -retention}
            terms[self.charge[k]] = -battery.charge_efficiency * hours
            self._row(0, 0, terms | {self.discharge[k]: hours / battery.discharge_efficiency})
        for s, ks in enumerate(np.arange(steps).reshape(intervals, -1)):  # (35)-(37), (39)-(42)
            terms = {self.surplus[s]: -len(ks), self.shortage[s]: len(ks)}
            terms[self.up[ks[0] // day.per_offer]] = -int(is_up[ks].sum())
            terms[self.down[ks[0] // day.per_offer]] = int(is_down[ks].sum())
            self._row(0, 0, terms | {c: v for k in ks for c, v in self._export(k).items()})
        for k in range(steps):  # (33)
            self._row(-plant.import_mw, plant.export_mw, self._export(k))

        for columns, price in [  # (22)-(24)
            (self.up, is_up * up_price),
            (self.down, is_down * -down_price),
            (self.surplus, down_price),
            (self.shortage, -up_price),
            (self.charge, np.full(steps, -battery.wear_cost)),
            (self.discharge, np.full(steps, -battery.wear_cost)),
        ]:
            cost = price.reshape(len(columns), -1).sum(axis=1) * hours
            self.highs.changeColsCost(len(columns), columns, cost)
        self.highs.changeColCost(self.stored[-1], end_value)
        if binary:
            self._forbid_overlap()  # (29), (30)
            self.highs.setOptionValue("time_limit", 20.0)
            self.highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)  # only slow

    def set_stage(self, stage):
        plant, day, battery, step = self.plant, self.day, self.plant.battery, stage.step
        wind_mw, regulation_mw, first_free, built_up_mwh = knowledge(day, stage)
        is_ahead = np.arange(self.steps) >= step
        least_mw = np.minimum(wind_mw, 0 if plant.curtailment else plant.export_mw)
        self.bound(self.used, least_mw * is_ahead, wind_mw * is_ahead)  # (34)
        self.bound(self.charge, 0, battery.power_mw * is_ahead)
        self.bound(self.discharge, 0, battery.power_mw * is_ahead)
        limits_mwh = (soc * battery.energy_mwh for soc in (battery.soc_min, battery.soc_max))
        self.bound(self.stored, *limits_mwh)  # (32)
        self.bound(self.stored[step : step + 1], day.level_mwh[step], day.level_mwh[step])
        is_free = (np.arange(len(self.up)) >= first_free) & self.offers
        bid_mw = day.bid_mw.reshape(len(self.up), -1)
        self.bound(self.up, 0, is_free * np.maximum(plant.export_mw - bid_mw.max(axis=1), 0))
        self.bound(self.down, 0, is_free * np.maximum(bid_mw.min(axis=1) + plant.import_mw, 0))

        owed_mw = ((day.bid_mw + regulation_mw) * is_ahead).reshape(len(self.surplus), -1).sum(1)
        owed_mw[step // day.per_settlement] -= built_up_mwh / day.hours
        slack = np.where(is_ahead, 0, INF)
        low, high = np.append(-slack, owed_mw), np.append(slack, owed_mw)
        self.highs.changeRowsBounds(len(low), np.arange(len(low), dtype=np.int32), low, high)

    def bound(self, columns, low, high):
        low, high = (np.broadcast_to(v, len(columns)).astype(float) for v in (low, high))
        self.highs.changeColsBounds(len(columns), columns, low, high)

    def fix_modes(self, step, discharges):
        """From `step` on, which needs no binaries."""
        self.bound(self.charge[step:], 0, self.plant.battery.power_mw * ~discharges[step:])
        self.bound(self.discharge[step:], 0, self.plant.battery.power_mw * discharges[step:])

    def run_near(self, columns, values):
        """The objective with these columns as near to `values` as they can be."""
        slacks, penalty = self._columns(2 * len(columns), 0, INF), 1e5
        for column, value, (under, over) in zip(
            columns, values, slacks.reshape(-1, 2), strict=True
        ):
            self._row(value, value, {column: 1, under: 1, over: -1})
        self.highs.changeColsCost(len(slacks), slacks, np.full(len(slacks), -penalty))
        return self.run() + penalty * np.array(self.highs.getSolution().col_value)[slacks].sum()

    def fix(self, columns, values):
        self.bound(columns, values, values)
