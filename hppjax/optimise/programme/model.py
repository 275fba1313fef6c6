"""A programme's variables and rows by name, before they are scaled and numbered."""

from typing import Any, NamedTuple

Value = Any  # a float, or an array that broadcasts to (steps, lanes)


class Variable(NamedTuple):
    low: Value
    high: Value
    cost: Value = 0.0
    curvature: Value = 0.0
    penalty: Value = 0.0  # a cost that is not money


class Row(NamedTuple):
    now: dict[str, Value]
    before: dict[str, Value]  # coefficients of the variables of the step before
    target: Value = 0.0


class Model(NamedTuple):
    """In MW, MWh and money, by name. Series are `(steps, lanes)`."""

    variables: dict[str, Variable]
    rows: dict[str, Row]
