"""Backtests that need JAXopt or branch-and-bound."""

import dataclasses

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.strategies import BalanceOnly, DayAhead, NoBattery
from tests.histories import NORDIC, das_plant, local_times, random_history, real_history, zhu_plant
from tests.reference.highs import highs_optimum

ORACLE = DayAhead(foresight=True, end_soc=0.5)
HISTORY = random_history()
DAY = np.array([time.day for time in local_times(HISTORY)])


def test_das_plant_on_dk1_2016():
    result = hpp.backtest(das_plant(), NORDIC, ORACLE, real_history("dk1_2016"))
    assert result.profit[0] == pytest.approx(3_953_140.00, abs=0.005)
    assert (result.status, result.max_gap, result.branching_days) == (hpp.Status.OPTIMAL, 0, 5)


@pytest.mark.thorough
def test_the_solvers_agree_and_an_inexact_run_reports_its_gap():
    history = dataclasses.replace(HISTORY, spot_price=HISTORY.spot_price - 40)

    def run(energy_mwh, **options):
        plant = das_plant(battery=hpp.Battery(34, energy_mwh))
        result = hpp.backtest(plant, NORDIC, ORACLE, history, **options)
        return result.profit[0], result

    (profit, exact), slope = jax.value_and_grad(run, has_aux=True)(50.0)
    (other, _), other_slope = jax.value_and_grad(run, has_aux=True)(50.0, solver="jaxopt")
    np.testing.assert_allclose([other, other_slope], [profit, slope], rtol=1e-5)

    rough_profit, rough = run(50.0, exact=False)
    assert (exact.status, rough.status) == (hpp.Status.OPTIMAL, hpp.Status.FEASIBLE)
    assert rough.branching_days == exact.branching_days > 0
    assert (
        rough_profit - 1e-6 <= profit <= rough_profit + int(rough.branching_days[0]) * rough.max_gap
    )


def limited_plant(ramp_mw_per_hour):
    battery = dataclasses.replace(zhu_plant().battery, max_cycles_per_day=0.75)
    return zhu_plant(battery=battery, ramp_mw_per_hour=ramp_mw_per_hour)


def test_ramp_and_level_carry_over_midnight_into_each_days_milp():
    plant = limited_plant(25)
    result = jax.device_get(hpp.backtest(plant, NORDIC, ORACLE, HISTORY, trace=[0]))
    export_mw = result.trace.export_mw[0]
    for day in np.unique(DAY)[[0, 1, 3, 4]]:  # the reference has no days of 25 hours
        steps = np.flatnonzero(day == DAY)
        last_mw = export_mw[steps[0] - 1] if steps[0] else None
        price, wind_mw = HISTORY.spot_price[steps], 120 * HISTORY.wind[steps]
        optimum, _ = highs_optimum(plant, price, wind_mw, end_soc=0.5, initial_export_mw=last_mw)
        assert price @ export_mw[steps] == pytest.approx(optimum, rel=1e-6)
    assert np.abs(np.diff(export_mw)).max() <= 25 + 1e-6
    assert result.ramp_excess_mwh + result.surplus_mwh + result.shortage_mwh < 1e-5


@pytest.mark.parametrize("strategy", [NoBattery(), BalanceOnly(), DayAhead()], ids=lambda s: s.kind)
def test_operation_keeps_the_cap_and_reports_the_ramps_that_it_cannot_keep(strategy):
    result = jax.device_get(hpp.backtest(limited_plant(6), NORDIC, strategy, HISTORY, trace=[0]))
    trace = jax.tree.map(lambda steps: steps[0], result.trace)
    moved_mwh = np.abs(np.diff(trace.stored_mwh, prepend=30))
    assert np.bincount(DAY, moved_mwh).max() <= 0.75 * 120 + 1e-9
    change_mw = np.diff(trace.export_mw)
    assert change_mw.max() <= 6 + 1e-9  # it can always spill
    too_steep = change_mw < -6 - 1e-9
    assert too_steep.any()
    assert np.all(trace.curtailed_mw[1:][too_steep] < 1e-9)
    assert result.ramp_excess_mwh[0] == pytest.approx((-change_mw - 6)[too_steep].sum())
    assert result.status == hpp.Status.OPTIMAL
