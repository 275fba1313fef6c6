"""A market's intervals in steps of the data, and series brought from one to the other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Intervals(NamedTuple):
    """Static."""

    step_minutes: int
    steps_per_bid: int
    steps_per_settlement: int

    @classmethod
    def of(
        cls, bid_minutes: int | None, settlement_minutes: int | None, step_minutes: int
    ) -> "Intervals":
        # Data coarser than an interval is constant across it, so one step serves for all of them.
        settlement = max((settlement_minutes or 0) // step_minutes, 1)
        return cls(step_minutes, max((bid_minutes or 0) // step_minutes, settlement), settlement)

    def as_settled(self, price: Array) -> Array:
        """In each step, the mean of its settlement interval."""
        return hold(interval_mean(price, self.steps_per_settlement), self.steps_per_settlement)


def interval_mean(series: Array, steps: int) -> Array:
    return series if steps == 1 else series.reshape(*series.shape[:-1], -1, steps).mean(axis=-1)


def hold(series: Array, steps: int) -> Array:
    """Each interval's value in each of its steps."""
    return series if steps == 1 else jnp.repeat(series, steps, axis=-1)
