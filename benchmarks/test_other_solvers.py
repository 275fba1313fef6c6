"""Gurobi and MPAX, where they are installed, on the baseline's own model of a day."""

import jax
import numpy as np
import pytest
import scipy.sparse

import hppjax as hpp
from benchmarks.peers import days_of, seconds_of
from tests.histories import zhu_plant
from tests.reference.highs import DispatchModel

pytestmark = pytest.mark.filterwarnings("ignore")  # theirs


def programmes(days, binary):
    """The rows and their bounds, which stay; and each day's costs and upper bounds."""
    steps = days.price.shape[1]
    model = DispatchModel(zhu_plant(), steps, step_hours=24 / steps, binary=binary)
    model.highs.ensureColwise()
    costs, highs = [], []
    for price, wind in zip(*days, strict=True):
        model.set_day(price, 120 * wind)
        lp = model.highs.getLp()
        costs.append(lp.col_cost_)
        highs.append(lp.col_upper_)
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    rows = scipy.sparse.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).toarray()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    is_equal, has_low = low == high, np.isfinite(low) & (low < high)
    at_least = np.vstack([rows[has_low], -rows[low < high]]), np.r_[low[has_low], -high[low < high]]
    return (
        (rows[is_equal], low[is_equal]),
        at_least,
        np.array(lp.col_lower_),
        *map(np.array, (costs, highs)),
    )


def ours(median_seconds, days):
    """Seconds a day, and each day's optimum."""
    steps = days.price.shape[1]
    price, generation_mw = (np.tile(v, (2400 // steps, 1)) for v in (days.price, 120 * days.wind))

    def solve():
        return hpp.solve_dispatch(zhu_plant(), price, generation_mw, step_hours=24 / steps)

    return median_seconds(solve, rounds=9) / len(price), np.asarray(
        solve().objective[: len(days.price)]
    )


@pytest.mark.parametrize("steps", [24, 96, 288])
def test_gurobi(median_seconds, report, steps):
    """One model is kept, as for the baseline."""
    gurobi = pytest.importorskip("gurobipy")
    days = days_of("dk1_2021", steps)
    seconds, optima = ours(median_seconds, days)
    for kind, every in (("LP", 1), ("MILP", 6)):
        equal, at_least, low, costs, highs = programmes(days, kind == "MILP")
        with (
            gurobi.Env(params={"OutputFlag": 0, "MIPGap": 1e-6}) as env,
            gurobi.Model(env=env) as model,
        ):
            x = model.addMVar(
                len(low), low, vtype=np.where(np.arange(len(low)) < 4 * steps, "C", "B")
            )
            model.addMConstr(equal[0], x, "=", equal[1])
            model.addMConstr(at_least[0], x, ">", at_least[1])
            model.ModelSense, found = gurobi.GRB.MAXIMIZE, []

            def solve(x=x, model=model, found=found, costs=costs[::every], highs=highs[::every]):
                for x.Obj, x.UB in zip(costs, highs, strict=True):
                    model.optimize()
                    found.append(model.ObjVal)

            try:
                peer = min(seconds_of(solve) for _ in range(2)) / len(costs[::every])
            except gurobi.GurobiError as error:
                pytest.skip(str(error))
        np.testing.assert_allclose(found, np.tile(optima[::every], 2), rtol=1e-5)
        report(f"{kind} {peer * 1e6:,.0f} us a day; {peer / seconds:,.0f} times faster")


def test_mpax(median_seconds, report):
    """Dense and vmapped over every sixth day, at its default tolerance."""
    mpax = pytest.importorskip("mpax")
    days = days_of("dk1_2021")
    seconds, optima = ours(median_seconds, days)
    equal, at_least, low, costs, highs = programmes(days, binary=False)

    @jax.jit
    @jax.vmap
    def solve(cost, high):
        lp = mpax.create_lp(-cost, *equal, *at_least, low, high, use_sparse_matrix=False)
        return cost @ mpax.r2HPDHG(iteration_limit=100_000).optimize(lp).primal_solution

    error = np.abs(solve(costs[::6], highs[::6]) / optima[::6] - 1).max()
    peer = seconds_of(lambda: solve(costs[::6], highs[::6])) / len(costs[::6])
    report(f"{peer * 1e6:,.0f} us a day, up to {error:.2%} off; {peer / seconds:,.0f} times faster")
