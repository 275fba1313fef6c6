"""The hybrid plant with three FCR products, on the days of DK2 from February 2024."""

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import peak_megabytes
from benchmarks.reserve_peers import whole_days
from tests.reserve_problems import dk2_days


def years_of(count):
    """Each with its own prices, within a tenth of the real ones. The first is the real one."""
    problem, rng = whole_days(dk2_days(is_hybrid=True)), np.random.default_rng(0)

    def varied(price):
        factor = rng.uniform(0.9, 1.1, (count, *price.shape))
        factor[0] = 1
        return price * factor

    return problem | jax.tree.map(varied, {k: problem[k] for k in ("price", "reserve_prices")})


@pytest.mark.parametrize(("solver", "years"), [("auto", 1), ("auto", 30), ("jaxopt", 2)])
def test_solve_dispatch_with_reserves(against_stacked_highs, solver, years):
    days, problem = whole_days(dk2_days(is_hybrid=True)), years_of(years)

    def solve():
        return hpp.solve_dispatch(**problem, solver=solver)

    against_stacked_highs(solve, days, years, rounds=7)
    assert np.all(np.asarray(solve().status) == hpp.Status.OPTIMAL)


def test_memory_of_a_thousand_years_with_reserves(report):
    dk2_days(is_hybrid=True)  # skips without the data
    code = (
        "import jax; jax.config.update('jax_enable_x64', True); import hppjax as hpp; "
        "from benchmarks.test_reserve_dispatch import years_of; "
        "assert not hpp.solve_dispatch(**years_of(1000)).status.any()"
    )
    report(f"{peak_megabytes('-c', code):,.0f} MB, with the prices and the schedules")
