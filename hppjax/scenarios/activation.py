"""The signal that calls reserves, for a history that has no series of their activation."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hppjax.core.parameters import pytree, static
from hppjax.market.intervals import hold
from hppjax.market.product import Series
from hppjax.market.reserves import SIGNAL
from hppjax.scenarios.randomness import scenario_keys, uniforms
from hppjax.scenarios.source import Date, Prepared, Sampler

_STREAM = 2**30  # and on: apart from the scenarios' own random numbers


def with_activation_signal(prepared: Prepared, seed: int) -> Prepared:
    """Each hour has its own draw, which all products share, as they share one frequency."""
    steps_per_hour = 60 // prepared.calendar.step_minutes
    sampler = _Signalling(prepared.sampler, jax.device_put(np.uint32(seed)), steps_per_hour)
    return prepared._replace(sampler=sampler)


@pytree
class _Signalling:
    sampler: Sampler
    seed: Array
    steps_per_hour: int = static(kw_only=False)

    def start(self, scenario: Array) -> tuple[Any, Array]:
        return self.sampler.start(scenario), scenario_keys(self.seed, scenario)

    def draw(self, state: tuple[Any, Array], date: Date) -> tuple[tuple[Any, Array], Series]:
        (inner, series), keys = self.sampler.draw(state[0], date), state[1]
        hourly = 2 * uniforms(keys, _STREAM + date.number, 25).astype(float) - 1
        signal = hold(hourly, self.steps_per_hour)[:, : len(date.clock_step)]
        return (inner, keys), series | {SIGNAL: signal}
