"""Histories with every series of the table, and the same with all changed that is not yet known."""

import dataclasses

import numpy as np

from hppjax.data.history import SERIES, columns_of
from hppjax.data.series import Known, Quantity
from tests.histories import local_times, random_history

_MOST = {Quantity.POWER: 130, Quantity.FEE: 15, Quantity.PRICE: 80}


def full_history(*arguments, seed=0, **options):
    """Any series that `random_history` lacks is drawn from its range, and sometimes at an end."""
    history, rng = random_history(*arguments, seed=seed, **options), np.random.default_rng(seed)
    drawn = {
        name: np.clip(rng.normal(0.7, 0.4, len(history)), 0, 1) * _MOST.get(declared.quantity, 1)
        for name, declared in SERIES.items()
        if getattr(history, name) is None
    }
    return dataclasses.replace(history, **drawn)


def without_forecasts(history):
    return dataclasses.replace(history, **{k: None for k, v in SERIES.items() if v.forecasts})


def gate_steps(history, market):
    """For each step, the step at whose start its bid closed. For the first day, that is before."""
    times = local_times(history)
    day = np.array([(time.date() - times[0].date()).days for time in times])
    is_closed = (
        np.array([time.hour + time.minute / 60 for time in times]) >= market.gate_closure_hour
    )
    gates = [np.flatnonzero((day == number) & is_closed)[0] for number in range(day[-1])]
    return np.array([-1, *gates])[day], day


def changed_after(history, other, market, moment):
    """`other`'s values for all that the table says is unknown `moment` steps from the start."""
    (gate, day), step = gate_steps(history, market), np.arange(len(history))
    per_hour, midnight = 60 // history.step_minutes, np.searchsorted(day, day)

    def known_from(declared):
        # A step's prices are known while it runs, and its generation once it has ended.
        on_delivery = step + (0.25 if declared.quantity.is_money else 1)
        return {
            Known.AT_GATE_CLOSURE: gate,
            Known.AFTER_THE_AUCTION: gate + 0.5 if market.bid_minutes else on_delivery,
            Known.AFTER_IDA1: midnight - 8.5 * per_hour,
            Known.AFTER_IDA2: midnight - 1.5 * per_hour,
            Known.AT_MIDNIGHT: midnight,
            Known.AFTER_IDA3: midnight + 10.5 * per_hour,
            Known.AN_HOUR_AHEAD: (step // per_hour - 1) * per_hour,
            Known.ON_DELIVERY: on_delivery,
            Known.AFTERWARDS: step + 1,
        }[declared.known]

    changes = {
        name: np.where(known_from(SERIES[name]) > moment, getattr(other, name), values)
        for name, values in columns_of(history).items()
    }
    return dataclasses.replace(history, **changes)
