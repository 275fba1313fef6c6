"""What reserves add to the storage problem's programme, and how to read them off its optimum.

With charge c, discharge d, export x, stored energy s, and r MW of each reserve:

    battery      d - c + sum up_mw r   <= discharge limit
                 c - d + sum down_mw r <= charge limit
    connection       x + sum up_mw r   <= most export
                    -x + sum down_mw r <= -least export
    energy       s - floor   >= sum up_mwh r / discharge efficiency    at both ends of a step
                 ceiling - s >= sum down_mwh r * charge efficiency
"""

import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.problem import Problem
from hppjax.optimise.programme.model import Model, Row, Value, Variable
from hppjax.optimise.reserves import Reserve

# A bound that the rows imply is kept this far off, so that it takes no part in any derivative.
_LOOSE = 1.5
# A reserve that gains nothing weighs this many ties, so that the barrier leaves none of it.
_UNPAID_TIES = 100
_ROUNDINGS = 64  # by which the stored energy may miss its floor


def most_held_mw(problem: Problem) -> dict[str, Array]:
    """Bounds that the rows imply. Series are `(steps or 1, lanes)`, as for all that lowers."""
    limits, storage, reserves = lax.stop_gradient(
        (problem.limits, problem.storage, problem.reserves or {})
    )
    return {name: reserve.fitting_mw(limits, storage) for name, reserve in reserves.items()}


def add_reserves(model: Model, problem: Problem, initial_mwh: Array, tie: Value) -> None:
    """The model must have its basic variables and rows."""
    assert problem.reserves
    storage, hours = problem.storage, problem.step_hours
    floor_mwh = model.variables["stored"].low
    first_mwh = jnp.where(initial_mwh < storage.floor_mwh, initial_mwh, storage.floor_mwh)
    floor_before_mwh = jnp.concatenate([first_mwh, floor_mwh[:-1]])
    # Where a plan's floor gives way, there is no energy to spare.
    true_floor_mwh = storage.floor_mwh * (1 - _ROUNDINGS * jnp.finfo(hours.dtype).eps)
    is_low = jnp.minimum(floor_mwh, floor_before_mwh) < true_floor_mwh

    for name, most_mw in most_held_mw(problem).items():
        reserve = problem.reserves[name]
        most_mw = jnp.where(is_low & (reserve.needs.up_mwh > 0), 0, _LOOSE * most_mw)
        if reserve.most_mw is not None:
            most_mw = jnp.where(reserve.most_mw <= most_mw, reserve.most_mw, most_mw)
        _add_reserve(model, problem, column_of(name), reserve, most_mw, tie)
    _add_power_rows(model, problem)
    _add_energy_rows(model, problem, floor_before_mwh)


def column_of(name: str) -> str:
    return f"reserve {name}"


def held_mw(problem: Problem, found: dict[str, Array], noise_mw: Array) -> dict[str, Array]:
    """From the optimum's columns, without what is left of the barrier. All are `(lanes, steps)`."""
    hours, held = problem.step_hours, {}
    for name, reserve in (problem.reserves or {}).items():
        reserve_mw = found[column_of(name)]
        if reserve.opens_block is not None:
            step = jnp.arange(hours.shape[1])[None]
            opening = lax.cummax(jnp.where(reserve.opens_block & (hours > 0), step, 0), axis=1)
            reserve_mw = jnp.take_along_axis(reserve_mw, opening, axis=1)
        # Its derivative stays: that is all that a battery of almost no size has.
        reserve_mw -= lax.stop_gradient(jnp.where(reserve_mw > noise_mw, 0, reserve_mw))
        held[name] = jnp.where(hours > 0, reserve_mw, 0)
    return held


def _add_reserve(
    model: Model, problem: Problem, column: str, reserve: Reserve, most_mw: Array, tie: Value
) -> None:
    hours, price = problem.step_hours, reserve.net_price(problem.storage)
    drawn, stored = reserve.drawn_and_stored(problem.storage)
    is_unpaid = ((price == 0) & (drawn == stored)) | (hours == 0)
    longest_hours = lax.stop_gradient(hours).max(axis=0, keepdims=True)
    idle_mw: Value = 0.0
    if reserve.opens_block is not None:
        # A step of no length passes the block's volume on.
        idle_mw = _LOOSE * lax.stop_gradient(most_mw).max(axis=0, keepdims=True)
        step = jnp.arange(len(hours))[:, None]
        opens = (reserve.opens_block & (hours > 0)) | (step == 0)
        # Only the last step of a block knows whether any of it was paid.
        is_unpaid = _latest(~is_unpaid, step) < _latest(opens, step)
        is_unpaid &= jnp.roll(opens, -1, axis=0)
        goes_on = (~opens).astype(hours.dtype)
        model.rows[f"block of {column}"] = Row({column: goes_on}, {column: -goes_on})
    model.variables[column] = Variable(
        0.0,
        jnp.where(hours > 0, most_mw, idle_mw),
        cost=-price * hours,
        penalty=tie * jnp.where(is_unpaid, _UNPAID_TIES * longest_hours, hours / 4),
    )
    if reserve.is_activated:
        model.rows["storage"].now[column] = (drawn - stored) * hours


def _latest(mask: Array, step: Array) -> Array:
    """The last step so far in which it holds, or -1."""
    return lax.cummax(jnp.where(mask, step, -1), axis=0)


def _add_power_rows(model: Model, problem: Problem) -> None:
    assert problem.reserves
    limits, (least_mw, most_mw) = problem.limits, problem.limits.export_range_mw
    up = {column_of(name): one.needs.up_mw for name, one in problem.reserves.items()}
    down = {column_of(name): one.needs.down_mw for name, one in problem.reserves.items()}
    rows = {
        "battery up": (up | {"discharge": 1.0, "charge": -1.0}, limits.discharge_mw),
        "battery down": (down | {"discharge": -1.0, "charge": 1.0}, limits.charge_mw),
        "connection up": (up | {"export": 1.0}, most_mw),
        "connection down": (down | {"export": -1.0}, -least_mw),
    }
    for name, (terms, limit_mw) in rows.items():
        _add_limit(model, name, terms, limit_mw, problem.step_hours)


def _add_energy_rows(model: Model, problem: Problem, floor_before_mwh: Array) -> None:
    assert problem.reserves
    storage, hours = problem.storage, problem.step_hours
    needs = {column_of(name): one.needs for name, one in problem.reserves.items()}
    up = {name: need.up_mwh / storage.discharge_efficiency for name, need in needs.items()}
    down = {name: need.down_mwh * storage.charge_efficiency for name, need in needs.items()}
    # The energy at the start, after leakage, in the step's own variables: so no row links steps.
    kept, retention = model.rows["storage"].now, storage.retention(hours)

    def at_start(sign: float, needed: dict[str, Array]) -> dict[str, Value]:
        terms = {name: sign * value for name, value in kept.items()}
        return terms | {name: terms.get(name, 0) + retention * v for name, v in needed.items()}

    rows = {
        "energy up": (up | {"stored": -1.0}, -model.variables["stored"].low),
        "energy down": (down | {"stored": 1.0}, storage.ceiling_mwh),
        "energy up before": (at_start(-1, up), -retention * floor_before_mwh),
        "energy down before": (at_start(1, down), retention * storage.ceiling_mwh),
    }
    for name, (terms, limit_mwh) in rows.items():
        _add_limit(model, name, terms, limit_mwh, hours)


def _add_limit(
    model: Model, name: str, terms: dict[str, Value], limit: Array, hours: Array
) -> None:
    """The terms add up to at most `limit`, in the steps that last."""
    lasts = (hours > 0).astype(hours.dtype)
    size = sum(
        jnp.abs(value) * jnp.maximum(model.variables[column].high, -model.variables[column].low)
        for column, value in terms.items()
    )
    reach = _LOOSE * lax.stop_gradient(size)
    # A limit far beyond what the terms can reach would spoil the scaling.
    limit = jnp.where(limit > reach, reach, limit)
    model.variables[name] = Variable(0.0, lasts * (lax.stop_gradient(jnp.abs(limit)) + reach))
    now = {column: lasts * value for column, value in terms.items()}
    model.rows[name] = Row(now | {name: 1.0}, {}, lasts * limit)
