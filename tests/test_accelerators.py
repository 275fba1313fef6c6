"""What can be proven of a GPU without one."""

import re

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.engine import chunks
from hppjax.strategies.kinds import BY_KIND
from tests.histories import NORDIC, random_history, real_history, zhu_plant
from tests.test_backtest_invariants import STRATEGIES, kind_of, thorough_unless_day_ahead


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """With its blocks, and in single precision."""
    monkeypatch.setattr("hppjax.runtime.cores._platform", lambda: "gpu")
    jax.clear_caches()
    with jax.enable_x64(False):
        yield
    jax.clear_caches()


@pytest.mark.thorough
@pytest.mark.parametrize("strategy", STRATEGIES, ids=kind_of)
def test_a_backtest_and_its_gradient_export_for_cuda_with_no_callback(as_on_a_gpu, strategy):
    scenarios = hpp.scenarios.Bootstrap(random_history(days=7), 3)

    def profit(sizes):
        plant = zhu_plant(sizes[0], sizes[1], import_mw=20)
        options = {"exact": False, "degradation": hpp.Degradation()}
        return hpp.backtest(plant, NORDIC, strategy, scenarios, **options).profit.mean()

    for function in (profit, jax.grad(profit)):
        sizes = jax.ShapeDtypeStruct((2,), np.float32)
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(sizes)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in text
        targets = set(re.findall(r"custom_call @(\w+)", text))
        assert all(target.startswith(("cu", "Sharding")) for target in targets), targets
        # By default a GPU multiplies matrices with three decimal digits.
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", text))


def test_the_export_would_fail_on_a_callback():
    def objective(price):
        return hpp.solve_dispatch(zhu_plant(), price, 50).objective

    with pytest.raises((NotImplementedError, ValueError), match="host_callbacks|backend cpu"):
        jax.export.export(jax.jit(objective), platforms=["cuda"])(np.ones(24))


@pytest.mark.thorough
def test_the_blocks_of_an_accelerator_give_the_same_results(monkeypatch):
    scenarios = hpp.scenarios.Bootstrap(random_history(step_minutes=15), 70, block_days=1)
    arguments = zhu_plant(), hpp.Market.preset("nordic-15min"), STRATEGIES[-1], scenarios
    on_a_cpu = hpp.backtest(*arguments).profit
    monkeypatch.setattr("hppjax.runtime.cores._platform", lambda: "gpu")
    assert chunks._cells() == chunks._ON_ACCELERATOR
    np.testing.assert_allclose(hpp.backtest(*arguments).profit, on_a_cpu, rtol=1e-12)


@pytest.mark.parametrize(
    "strategy", [thorough_unless_day_ahead(cls()) for cls in BY_KIND.values()], ids=kind_of
)
@pytest.mark.parametrize("name", ["dk1_2016", "dk1_2021", "dk2_2023_2024"])
def test_a_real_years_profit_in_single_precision(name, strategy):
    profits = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            result = hpp.backtest(zhu_plant(), NORDIC, strategy, real_history(name))
            profits.append(float(result.profit[0]))
    # Ding's descent ends on one of many local tops, and rounding can pick another.
    tolerance = 2e-3 if strategy.kind in ("reserve", "integrated") else 1e-4
    assert profits[1] == pytest.approx(profits[0], rel=tolerance)
