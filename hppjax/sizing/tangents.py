"""The top of the tangent planes around a point: a cutting-plane step in a trust region.

Where several ridges meet, no one slope leads uphill, but the planes on their sides show the way.
"""

import numpy as np

_REACH_OF_A_PLANE = 8  # in radii: the objective need not be concave, so far ones mislead


def step_to_top(
    points: np.ndarray, objectives: np.ndarray, gradients: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """A point of the unit box within `radius` of the best of `points`, and what it should gain."""
    from scipy.optimize import minimize  # slow to import

    best = objectives.argmax()
    offsets = points - points[best]
    is_near = np.abs(offsets).max(axis=1) <= _REACH_OF_A_PLANE * radius
    # A plane that passes below the best point is put as far above it.
    heights = np.abs(objectives - objectives[best] - (gradients * offsets).sum(axis=1))[is_near]
    rises = radius * gradients[is_near]
    unit = np.median(np.abs(rises)) or np.abs(rises).max()
    if not unit:
        return points[best], 0.0
    # The variables are the step, in radii, and the gain, which lies below every plane.
    rows = np.column_stack([rises / unit, -np.ones(len(rises))])
    below = {"type": "ineq", "fun": lambda x: heights / unit + rows @ x, "jac": lambda x: rows}
    ends = np.clip([-points[best] / radius, (1 - points[best]) / radius], -1, 1).T
    downhill = np.append(np.zeros(len(ends)), -1.0)
    found = minimize(
        lambda x: (downhill @ x, downhill),
        np.zeros_like(downhill),
        jac=True,
        method="SLSQP",
        bounds=[*ends, (None, None)],
        constraints=below,
        options={"ftol": 1e-10},
    )
    step = np.clip(np.nan_to_num(found.x[:-1]), *ends.T)
    return np.clip(points[best] + radius * step, 0, 1), float(np.min(heights + rises @ step))
