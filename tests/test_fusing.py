"""A loop in one kernel gives what the plain loop gives, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hppjax.runtime import fusing
from hppjax.runtime.fusing import in_one_kernel, scan_in_one_kernel

ROWS = np.random.default_rng(0).normal(size=(4, 3))


def total(scan, rows):
    def step(level, row):
        level = jnp.clip(level * jnp.exp(-row) + row, 0, 3)
        return level, (level * row, level > 1, -level)

    last, (products, is_high, _) = scan(step, rows[0], rows, reverse=True)
    return last.sum() + jnp.where(is_high, products, products**2).sum()


def forwards(function):
    def within(rows):
        with fusing.only_forwards(True):
            return function(rows)

    return within


TRANSFORMS = {
    "value": lambda f: f,
    "gradient": jax.grad,
    "hessian": jax.hessian,
    "forwards only": lambda f: forwards(jax.jacfwd(f)),
    "back through forwards only": lambda f: jax.jacrev(jax.jit(forwards(jax.jacfwd(f)))),
    "gradient of a gradient": lambda f: jax.grad(lambda v: (jax.grad(f)(v) ** 2).sum()),
    "batch of gradients": lambda f: lambda v: jax.vmap(jax.grad(f))(jnp.stack([v, 2 * v])),
    "gradient of a checkpointed loop": lambda f: jax.grad(
        lambda v: jax.lax.map(jax.checkpoint(f), jnp.stack([v, 2 * v])).sum()
    ),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_it_equals_the_plain_loop(transform):
    found, expected = (
        jax.jit(transform(lambda rows, scan=scan: total(scan, rows)))(ROWS)
        for scan in (scan_in_one_kernel, jax.lax.scan)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def is_joined(function):
    return (
        "xla_cpu_small_call" in jax.jit(lambda v: in_one_kernel(function, v)).lower(ROWS).as_text()
    )


def test_only_what_xla_can_join_is_joined_and_only_on_a_known_jax(monkeypatch):
    assert is_joined(jnp.exp) == (jax.__version_info__[:2] <= fusing._NEWEST_JAX)
    assert not is_joined(jnp.sort)
    assert not is_joined(lambda v: jnp.tile(v, (1000, 1)).sum())
    monkeypatch.setattr(fusing, "_NEWEST_JAX", (0, 1))
    assert not is_joined(jnp.exp)


def test_arguments_that_are_constant_empty_or_simplified_away():
    """Each of these can abort the process."""
    ones, never = jnp.ones(200), np.zeros(200, bool)

    def step(level, row):
        constant, empty = jnp.full(200, 2.0), row[:0]
        level = in_one_kernel(lambda: level * constant + jnp.where(never, jnp.exp(row), 1))
        return in_one_kernel(lambda: level + empty.sum()), None

    run = jax.jit(lambda rows: jax.lax.scan(step, ones, rows)[0])
    np.testing.assert_array_equal(run(jnp.ones((3, 200))), 15)
