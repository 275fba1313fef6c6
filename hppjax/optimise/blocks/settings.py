"""What the kernels are told of the method and the search that they mirror."""

from typing import NamedTuple


class Settings(NamedTuple):
    barrier: float  # as in `convex.accuracy`, like the next seven
    residual: float
    slack: float
    start_power: float
    least_stiffness: float
    step_fraction: float
    rounding: float
    patient_iterations: int
    damping: float  # as in `convex.block_angular`, like the next
    ridge: float
    noise: float  # an overlap that is only the barrier's
    closeness: float  # as in `search.on_device`
    most_nodes: int  # given at run time, like the next
    most_iterations: int
