"""The settings of the interior-point method, which the device and the host share."""

from typing import NamedTuple

import numpy as np

STEP_FRACTION = 0.998  # of the way to the nearest bound
ROUNDINGS = 4  # a dual residual within this many is taken as none, so that no step chases it
# Damping steadies a programme with no interior, but slows a stiff one, so it is cut after a while.
DAMPED_ITERATIONS, DAMPING_CUT = 25, 0.01
PATIENT_ITERATIONS = 40  # after which a stalled lane may use its slack


class Accuracy(NamedTuple):
    barrier: float  # the mean complementarity at which a lane is finished
    residual: float  # and its largest residual
    slack: float  # how many times both may be missed by a lane that stalls
    # The first barrier is the largest cost to this power: enough for a penalised variable to grow.
    start_power: float
    least_stiffness: float  # keeps a variable that nothing holds from following rounding
    least_pivot: float  # likewise for the dual of an empty row
    damping: float  # and of a dependent row, as a share of its diagonal


DOUBLE = Accuracy(1e-12, 1e-9, 100.0, 0.75, 1e-9, 1e-15, 1e-19)
SINGLE = Accuracy(1e-7, 1e-4, 10.0, 0.5, 2e-4, 1e-10, 1e-9)
# The host tries these in turn: a solve that stalls seldom does so again from another start.
START_POWERS = (DOUBLE.start_power, 0.6, 0.4, 0.9)


def accuracy_of(dtype: np.dtype) -> Accuracy:
    return DOUBLE if dtype == np.float64 else SINGLE


def accuracy_in_doubles(dtype: np.dtype) -> Accuracy:
    """For a programme of this type. One that was rounded may be barely infeasible."""
    return DOUBLE if dtype == np.float64 else DOUBLE._replace(residual=1e-7)
