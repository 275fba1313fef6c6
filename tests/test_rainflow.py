import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rainflow

import hppjax as hpp
from hppjax.plant.rainflow import Residue, closed_cycles, open_cycles, weigh_closed_cycles
from tests.histories import NORDIC, real_history, zhu_plant

DAYS, SLOTS = 10, 96


def walks():
    return np.random.default_rng(0).normal(size=(12, DAYS * SLOTS)).cumsum(axis=1)


def plateaus():
    """Whole numbers, so that values repeat and ranges tie."""
    rng = np.random.default_rng(1)
    moves = rng.integers(-2, 3, (12, DAYS * SLOTS)) * (rng.random((12, DAYS * SLOTS)) < 0.4)
    return np.clip(moves.cumsum(axis=1), -6, 6).astype(float)


def real_levels():
    history = real_history("dk1_2021")
    result = hpp.backtest(zhu_plant(), NORDIC, hpp.strategies.DayAhead(), history, trace=[0])
    return np.asarray(result.trace.stored_mwh)[0, : 36 * DAYS * SLOTS].reshape(36, -1)[::3] / 60


every_kind = pytest.mark.parametrize("make", [walks, plateaus, real_levels])


def expected_cycles(series):
    return [cycle[:3] for cycle in rainflow.extract_cycles(series) if cycle[0] > 0]


def listed(depth, mean, count):
    return [cycle for cycle in zip(*np.array([depth, mean, count]), strict=True) if cycle[2]]


@every_kind
def test_whole_series_agree_with_the_package_cycle_for_cycle(make):
    batch = make()
    found = jax.device_get(hpp.rainflow(batch.reshape(3, 4, -1)))
    assert found.status.shape == (3, 4)
    assert not found.status.any()
    for i, series in enumerate(batch):
        at = divmod(i, 4)
        assert listed(found.depth[at], found.mean[at], found.count[at]) == expected_cycles(series)


@every_kind
def test_so_do_series_that_are_fed_day_by_day(make):
    batch = make()
    residue, pieces = Residue.empty(32, len(batch)), []
    for day in np.split(batch.T, DAYS):
        residue, cycles = jax.jit(closed_cycles)(residue, day)
        pieces.append(np.array(cycles))
    found = np.concatenate([*pieces, np.array(open_cycles(residue))[:, ::-1]], axis=1)
    assert not residue.has_overflowed.any()
    for lane, series in enumerate(batch):
        assert listed(*found[..., lane]) == expected_cycles(series)


def test_the_short_loop_and_its_derivative_weigh_the_same_cycles():
    def weight(series):
        residue = Residue.empty(32, series.shape[1])
        return weigh_closed_cycles(lambda k, c: k * c.count * c.depth**2, 3.0, residue, series)[1]

    def in_full(series):
        cycles = closed_cycles(Residue.empty(32, series.shape[1]), series)[1]
        return (3 * cycles.count * cycles.depth**2).sum(axis=0)

    series = walks().T[:SLOTS]
    both = jax.jit(
        lambda s: [(f(s), jax.grad(lambda s, f=f: f(s).sum())(s)) for f in (weight, in_full)]
    )
    for found, expected in zip(*both(series), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("series", "cycles"), [([], []), ([0.5], []), ([0.5, 0.5], []), ([0, 1], [(1, 0.5, 0.5)])]
)
def test_the_shortest_series(series, cycles):
    found = hpp.rainflow(series)
    assert found.count.shape == (len(cycles),)
    assert listed(found.depth, found.mean, found.count) == cycles


SPIRAL = np.arange(40, 0, -1.0) * (-1) ** np.arange(40)


def test_the_residue_grows_to_what_a_concrete_series_needs():
    series = np.append(SPIRAL, SPIRAL[::-1] * 1.01)  # and all cycles then close in a row
    found = hpp.rainflow(series, residue_capacity=16)
    assert listed(found.depth, found.mean, found.count) == expected_cycles(series)


def test_under_jit_a_full_residue_is_reported_and_no_range_is_lost():
    batch = np.stack([SPIRAL, SPIRAL[::-1], SPIRAL * np.nan])
    found = jax.jit(lambda batch: hpp.rainflow(batch, residue_capacity=8))(batch)
    assert list(found.status) == [hpp.Status.RESIDUE_FULL, 0, hpp.Status.INVALID_INPUT]
    assert listed(found.depth[0], found.mean[0], found.count[0]) == expected_cycles(SPIRAL)
    assert jnp.isnan(found.depth[2]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"series": [0, np.nan]}, r"series\[1\] is nan"),
        ({"series": 3.0}, "one number"),
        ({"series": [[0, 1], [2]]}, "series"),
        ({"series": [0, 1], "residue_capacity": 2}, "residue_capacity"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(hpp.InputError, match=message):
        hpp.rainflow(**arguments)
