"""Grids of batteries that close in on the best, for a profit with many small tops."""

from collections.abc import Callable

import numpy as np

from hppjax.sizing.space import Sizes, Space

# In logarithms. Tops lie side by side along the duration, and the scale has a single one.
_SCALES, _DURATIONS = np.linspace(-0.2, 0.2, 5), np.linspace(-0.3, 0.3, 13)
_NARROWING = 4
_NARROWINGS, _MOST_ROUNDS = 3, 6


def scanned(
    space: Space, sizes: Sizes, objectives: Callable[[Sizes], np.ndarray]
) -> tuple[np.ndarray, bool]:
    """The best point around `sizes`, and whether the grids closed in on it.

    `objectives` takes sizes with a batch axis.
    """
    scale, duration = (steps.ravel() for steps in np.meshgrid(_SCALES, _DURATIONS))
    is_outermost = (np.abs(scale) == _SCALES[-1]) | (np.abs(duration) == _DURATIONS[-1])
    narrowings, best_so_far = 0, -np.inf
    for _ in range(_MOST_ROUNDS):
        reach = _NARROWING**-narrowings
        powers_mw = sizes.power_mw * np.exp(reach * (scale - duration / 2))
        energies_mwh = sizes.energy_mwh * np.exp(reach * (scale + duration / 2))
        tried = (
            sizes._replace(power_mw=power_mw, energy_mwh=energy_mwh)
            for power_mw, energy_mwh in zip(powers_mw, energies_mwh, strict=True)
        )
        points = np.clip([space.point_of(own) for own in tried], 0, 1)
        batch = space.sizes_at(points.T)
        found = np.nan_to_num(objectives(batch), nan=-np.inf)
        best = int(found.argmax())
        moves_on = is_outermost[best] and found[best] > max(best_so_far, found[len(found) // 2])
        sizes, best_so_far = Sizes(*(float(own[best]) for own in batch)), found[best]
        narrowings += not moves_on
        if narrowings == _NARROWINGS:
            break
    return points[best], narrowings == _NARROWINGS
