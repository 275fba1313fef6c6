"""Every strategy still earns what it did in the first release."""

import json

import pytest

from hppjax.strategies.kinds import BY_KIND
from tests.released import RECORD, STRATEGIES, figures_of, name_of

RECORDED = json.loads(RECORD.read_text("utf-8"))


def test_the_record_covers_the_released_kinds():
    assert len(STRATEGIES) == 13
    assert set(STRATEGIES) <= set(BY_KIND)


@pytest.mark.parametrize(
    ("kind", "ages"),
    [
        pytest.param(kind, ages, marks=[pytest.mark.thorough] * (kind != "day-ahead"))
        for kind in STRATEGIES
        for ages in (False, True)
    ],
)
def test_the_figures_are_those_of_the_first_release(kind, ages):
    found = figures_of(kind, ages)
    # An interior point is only as exact as its barrier.
    rel, margin = (1e-5, 1e-2) if kind == "stochastic" else (1e-9, 1e-6)
    for name, values in RECORDED[name_of(kind, ages)].items():
        is_float = isinstance(values[0], float)
        assert found[name] == (pytest.approx(values, rel, margin) if is_float else values), name
