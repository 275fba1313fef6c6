"""Climb from several starts with L-BFGS-B, within a budget of evaluations."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hppjax.sizing.space import Sizes, Space

_FIRST_STEP = 0.2  # in the unit box, like the next
_NEAR = 0.02
# A climb ends when a step gains less than this share of what its first one promised.
_LEAST_GAIN = 2e-5
_DURATION_HALVINGS = 6


class Evaluation(NamedTuple):
    start: int
    point: np.ndarray
    sizes: Sizes
    objective: float
    slopes: Sizes


class _EnoughError(Exception):
    """Leaves the optimiser, which has no other way to be stopped."""


@dataclasses.dataclass
class Search:
    objective: Callable[[Sizes], tuple[float, Sizes]]
    space: Space
    most_evaluations: int
    progress: Callable[[float], None]
    path: list[Evaluation] = dataclasses.field(default_factory=list)
    settled: set[int] = dataclasses.field(default_factory=set)  # the starts that reached a top
    # If none is best: the small battery of the duration that loses least.
    nearest_to_paying: Evaluation | None = None

    @property
    def best(self) -> Evaluation:
        return max(self.path, key=lambda evaluation: evaluation.objective)

    def run(self, starts: int) -> None:
        for start, point in enumerate(_starting_points(self.space, starts)):
            left = self.most_evaluations - len(self.path)
            self._climb(start, point, max(left // min(starts - start, 2), 1))
        if self.best.start not in self.settled:
            self._climb(self.best.start, self.best.point, self.most_evaluations - len(self.path))
        if self.space.may_have_no_battery and self.best.point[0] == 0:
            self._try_every_duration(self.best)

    def _climb(self, start: int, point: np.ndarray, budget: int) -> None:
        from hppjax.convex.jaxopt_parts import ScipyBoundedMinimize

        if budget <= 0 or len(self.path) >= self.most_evaluations:
            return
        rival = self.best if self.path and self.best.start != start else None
        stop = min(len(self.path) + budget, self.most_evaluations)
        first = self._evaluate(start, point)
        uphill = self._gradient(first)
        is_blocked = np.where(uphill > 0, point == 1, point == 0)
        scale = np.linalg.norm(np.where(is_blocked, 0, uphill)) / _FIRST_STEP

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            point = np.clip(np.asarray(point, float), 0, 1)
            is_near = rival is not None and np.abs(point - rival.point).max() < _NEAR
            if len(self.path) >= stop or (is_near and rival is self.best):
                raise _EnoughError
            found = self._evaluate(start, point)
            return (first.objective - found.objective) / scale, -self._gradient(found) / scale

        options = {"ftol": _LEAST_GAIN * _FIRST_STEP**2, "gtol": 1e-4, "maxls": 5}
        solver = ScipyBoundedMinimize(
            fun=loss, value_and_grad=True, method="L-BFGS-B", jit=False, options=options
        )
        try:
            if scale:
                solver.run(point, (np.zeros_like(point), np.ones_like(point)))
            self.settled.add(start)
        except _EnoughError:
            pass

    def _try_every_duration(self, smallest: Evaluation) -> None:
        """The climb ended on the least power, where the duration hardly moves it. Does any pay?"""
        start, first = smallest.start, len(self.path)
        none = smallest.sizes._replace(power_mw=0.0, energy_mwh=0.0)
        without = Evaluation(start, smallest.point, none, *self.objective(none))
        low, high = 0.0, 1.0
        for _ in range(_DURATION_HALVINGS * ("energy_mwh" in self.space.axes)):
            middle = (low + high) / 2
            # Squared, since the short durations differ the most.
            found = self._evaluate(start, np.append(smallest.point[:-1], middle**2))
            low, high = (middle, high) if found.slopes.energy_mwh > 0 else (low, middle)
        best = max([smallest, *self.path[first:]], key=lambda evaluation: evaluation.objective)
        self.path.append(without)
        if best.objective <= without.objective:
            self.nearest_to_paying = best
            self.settled.add(start)
        elif best is not smallest:
            self.settled.discard(start)
            self._climb(start, best.point, self.most_evaluations - len(self.path))

    def _evaluate(self, start: int, point: np.ndarray) -> Evaluation:
        for known in self.path:
            if known.start == start and np.abs(known.point - point).max() < 1e-7:
                return known
        sizes = Sizes(*map(float, self.space.sizes_at(point)))
        self.path.append(Evaluation(start, point, sizes, *self.objective(sizes)))
        self.progress(min(len(self.path) / self.most_evaluations, 1))
        return self.path[-1]

    def _gradient(self, found: Evaluation) -> np.ndarray:
        by_size = jax.jacfwd(self.space.sizes_at)(found.point)
        return np.array(found.slopes) @ np.array(by_size, float)


def _starting_points(space: Space, count: int) -> list[np.ndarray]:
    """The plant as it was given if that is inside, and then points that spread out evenly."""
    given = space.point_of(space.given)
    steps = np.sqrt([2, 3, 5, 7, 11])[: len(given)]
    spread = [0.1 + 0.8 * ((0.4 + i * steps) % 1) for i in range(count)]
    return [given, *spread[1:]] if np.all((given > 0) & (given < 1)) else spread
