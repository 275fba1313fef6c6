"""Dispatch as a programme: Das (1)-(13), with a ramp limit, a cycle cap and quadratic wear."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.banded import Banded, Entry, advanced
from hppjax.optimise.convex.programme import Programme
from hppjax.optimise.floor import planned_floor_mwh
from hppjax.optimise.passes import CHARGE, DISCHARGE
from hppjax.optimise.problem import Problem
from hppjax.plant.dynamics import daily_throughput_mwh, least_used_mw, most_battery_mw

_Value = Any  # a float, or an array that broadcasts to (steps, lanes)


class _Weights(NamedTuple):
    """Prices that rank aims above or below money, in units of the problem's largest price."""

    ramp: _Value
    goal: _Value
    tie: _Value  # for leaving the battery idle and the generation unspilled when it costs nothing


_DOUBLE_WEIGHTS = _Weights(1e6, 1e4, 5e-7)
_SINGLE_WEIGHTS = _Weights(1e3, 30, 1e-4)


class _Variable(NamedTuple):
    low: _Value
    high: _Value
    cost: _Value = 0.0
    curvature: _Value = 0.0
    penalty: _Value = 0.0  # a cost that is not money


class _Row(NamedTuple):
    now: dict[str, _Value]
    before: dict[str, _Value]  # coefficients of the variables of the step before
    target: _Value = 0.0


class _Model(NamedTuple):
    """In MW, MWh and money, by name. Series are `(steps, lanes)`."""

    variables: dict[str, _Variable]
    rows: dict[str, _Row]


class Formulation(NamedTuple):
    programme: Programme  # its variables are (columns, steps, lanes)
    names: tuple[str, ...]  # of the columns
    penalty: Array  # the part of the cost that is not money
    unit_mw: Array  # (lanes,): the size of one in `x`, in MW or MWh
    unit_money: Array  # and of one in the value


def formulate(problem: Problem, modes: Array) -> Formulation:
    """A goal adds a last step, which does nothing but close the distance to it at a penalty."""
    problem = jax.tree.map(lambda leaf: leaf.T if leaf.ndim == 2 else leaf[None], problem)
    unit_mw, unit_price, weights = _scales(lax.stop_gradient(problem))
    model = _plant_model(problem, modes.T, weights, unit_mw)
    if problem.plant.ramp_mw_per_hour is not None:
        _add_ramp_limit(model, problem, problem.plant.ramp_mw_per_hour, weights)
    if problem.plant.battery.max_cycles_per_day is not None:
        _add_cycle_cap(model, problem)

    def as_series(value: _Value) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, unit_mw.dtype), problem.price.shape)

    names, row_names = tuple(model.variables), tuple(model.rows)  # a tree map sorts the keys
    model = jax.tree.map(as_series, model)
    if problem.goal_mwh is not None:
        model = _with_goal(model, problem, weights)
    unit_cost = unit_price * _first_positive(
        lax.stop_gradient(problem.step_hours).max(0, keepdims=True)
    )
    rows = [model.rows[name] for name in row_names]
    columns = jax.tree.map(lambda *parts: jnp.stack(parts), *map(model.variables.get, names))
    programme = Programme(
        matrix=_matrix(rows, names),
        target=jnp.stack([row.target for row in rows]) / unit_mw[None],
        cost=(columns.cost + columns.penalty) / unit_cost[None],
        curvature=columns.curvature * (unit_mw / unit_cost)[None],
        low=columns.low / unit_mw[None],
        high=columns.high / unit_mw[None],
    )
    penalty = columns.penalty / unit_cost[None]
    return Formulation(programme, names, penalty, unit_mw[0], (unit_mw * unit_cost)[0])


def _first_positive(size: Array, fallback: Array | float = 1.0) -> Array:
    return jnp.where(size > 0, size, jnp.where(fallback > 0, fallback, 1))


def _most_mw(problem: Problem) -> tuple[Array, Array]:
    """Of charging and discharging. No step moves more than fits, so a small store burns little."""
    store, hours = problem.store, problem.step_hours
    charge_mw, discharge_mw = most_battery_mw(problem.plant, problem.generation_mw)
    return (
        jnp.minimum(charge_mw, -store.battery_mw(store.ceiling_mwh, hours)),
        jnp.minimum(discharge_mw, store.battery_mw(-store.ceiling_mwh, hours)),
    )


def _scales(problem: Problem) -> tuple[Array, Array, _Weights]:
    """A typical power, a typical price, and the weights as prices."""
    battery = problem.plant.battery
    battery_mw = jnp.maximum(*_most_mw(problem)).max(axis=0, keepdims=True)
    power_mw = jnp.maximum(battery_mw, problem.generation_mw.max(axis=0, keepdims=True))
    price = jnp.abs(problem.price).max(axis=0, keepdims=True)
    price = jnp.maximum(price, jnp.abs(problem.end_value))
    dearest = price + battery.wear_cost + 2 * battery.quadratic_wear_cost * battery_mw
    unit_price = _first_positive(price, dearest)
    ramp, goal, tie = _DOUBLE_WEIGHTS if price.dtype == jnp.float64 else _SINGLE_WEIGHTS
    # With no money at stake, ties are all that there is to decide.
    tie = jnp.where(dearest > 0, tie * unit_price, 0.1)
    weights = _Weights(ramp * _first_positive(dearest), goal * _first_positive(dearest), tie)
    return _first_positive(power_mw, problem.initial_mwh), unit_price, weights


def _plant_model(problem: Problem, modes: Array, weights: _Weights, unit_mw: Array) -> _Model:
    plant, store, hours = problem.plant, problem.store, problem.step_hours
    battery, generation_mw = plant.battery, problem.generation_mw
    lasts = (hours > 0).astype(hours.dtype)
    charge_mw, discharge_mw = _most_mw(problem)
    retention = store.retention(hours)
    is_first, is_last = (jnp.arange(len(hours))[:, None] == t for t in (0, len(hours) - 1))
    initial_mwh = jnp.where(
        problem.initial_mwh > store.ceiling_mwh, store.ceiling_mwh, problem.initial_mwh
    )
    floor_mwh = planned_floor_mwh(problem, initial_mwh, charge_mw * hours * store.charge_efficiency)
    # Limits far beyond what the plant can reach would spoil the scaling.
    reach_mw = 3 * unit_mw + lax.stop_gradient(jnp.abs(problem.last_export.mw))
    wear = {
        "cost": battery.wear_cost * hours,
        "curvature": 2 * battery.quadratic_wear_cost * hours,
        "penalty": weights.tie * hours,
    }
    variables = {
        "charge": _Variable(0.0, jnp.where(modes == DISCHARGE, 0, charge_mw), **wear),
        "discharge": _Variable(0.0, jnp.where(modes == CHARGE, 0, discharge_mw), **wear),
        "unused": _Variable(0.0, charge_mw * discharge_mw / unit_mw),
        "spilled": _Variable(
            0.0,
            lasts * (generation_mw - least_used_mw(plant, generation_mw)),
            penalty=weights.tie * hours / 4,
        ),
        "export": _Variable(
            -jnp.minimum(plant.import_mw, reach_mw),
            jnp.minimum(plant.export_mw, reach_mw),
            cost=-problem.price * hours,
        ),
        "stored": _Variable(
            floor_mwh, store.ceiling_mwh, cost=jnp.where(is_last, -problem.end_value, 0)
        ),
    }
    moves = {
        "charge": -hours * store.charge_efficiency,
        "discharge": hours / store.discharge_efficiency,
    }
    rows = {
        # The two modes share the step's time: the closest that an LP comes to the binary choice.
        "sharing": _Row(
            {"charge": discharge_mw / unit_mw, "discharge": charge_mw / unit_mw, "unused": 1.0},
            {},
            charge_mw * discharge_mw / unit_mw,
        ),
        "connection": _Row(
            {"export": lasts, "spilled": 1.0, "charge": 1.0, "discharge": -1.0},
            {},
            lasts * generation_mw,
        ),
        "store": _Row(
            {"stored": 1.0, **moves},
            {"stored": -retention},
            jnp.where(is_first, retention * initial_mwh, 0),
        ),
    }
    return _Model(variables, rows)


def _add_ramp_limit(
    model: _Model, problem: Problem, mw_per_hour: _Value, weights: _Weights
) -> None:
    """It may be broken at a penalty, so every problem has a solution that shows by how much."""
    hours, last = problem.step_hours, problem.last_export
    export = model.variables["export"]
    span_mw = export.high - export.low + jnp.abs(last.mw)
    most_mw = jnp.minimum(hours * mw_per_hour, span_mw)
    has_passed = jnp.cumsum(hours > 0, axis=0, dtype=jnp.int32) > (hours > 0).astype(jnp.int32)
    binds = (last.is_known | has_passed).astype(hours.dtype)
    excess = _Variable(0.0, jnp.where(hours > 0, span_mw, 0), penalty=weights.ramp)
    model.variables.update(ramp=_Variable(-most_mw, most_mw), too_steep_up=excess)
    model.variables.update(too_steep_down=excess)
    # Steps of no length before the first real one must be able to pass any start on.
    model.variables["export"] = export._replace(
        low=jnp.where(has_passed | (hours > 0), export.low, -span_mw),
        high=jnp.where(has_passed | (hours > 0), export.high, span_mw),
    )
    model.rows["ramp"] = _Row(
        {"export": binds, "ramp": -binds, "too_steep_up": -binds, "too_steep_down": binds},
        {"export": -binds},
        jnp.where(jnp.arange(len(hours))[:, None] == 0, binds * last.mw, 0),
    )


def _add_cycle_cap(model: _Model, problem: Problem) -> None:
    """A running sum of the day's throughput keeps the matrix banded."""
    moves = model.rows["store"].now
    most_mwh = (moves["discharge"] - moves["charge"]) * problem.store.power_mw
    cap_mwh = jnp.minimum(daily_throughput_mwh(problem.plant.battery), most_mwh.sum(0)[None])
    model.variables["throughput"] = _Variable(0.0, cap_mwh)
    model.rows["cycles"] = _Row(
        {"throughput": 1.0, "charge": moves["charge"], "discharge": -moves["discharge"]},
        {"throughput": jnp.where(problem.opens_day, 0.0, -1.0)},
    )


def _with_goal(model: _Model, problem: Problem, weights: _Weights) -> _Model:
    last = jax.tree.map(lambda _: 0.0, model)
    stored = model.variables["stored"]
    goal_mwh = jnp.clip(problem.goal_mwh, stored.low[-1:], stored.high[-1:])
    miss = _Variable(0.0, stored.high[-1:], penalty=weights.goal)
    last.variables.update(charge=miss, discharge=miss)
    last.rows["store"] = _Row(
        {"stored": 0.0, "charge": -1.0, "discharge": 1.0}, {"stored": -1.0}, -goal_mwh
    )

    def appended(series: Array, value: _Value) -> Array:
        return jnp.concatenate([series, jnp.zeros_like(series[:1]) + value])

    return jax.tree.map(appended, model, last)


def _matrix(rows: list[_Row], names: tuple[str, ...]) -> Banded:
    entries, values = [], []
    for number, row in enumerate(rows):
        for name, value in row.now.items():
            entries.append(Entry(number, names.index(name)))
            values.append(value)
        for name, value in row.before.items():
            entries.append(Entry(number, names.index(name), in_next_step=True))
            values.append(advanced(value))
    return Banded(tuple(values), tuple(entries))
