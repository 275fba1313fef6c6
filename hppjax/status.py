"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of one solve. Results hold these as integers; a larger one is worse."""

    OPTIMAL = 0
    FEASIBLE = 1
    INVALID_INPUT = 9

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The schedule is optimal.",
    Status.FEASIBLE: (
        "The schedule is feasible but not proven optimal, because charging and discharging at "
        "once would have paid. A better schedule earns at most `gap` more."
    ),
    Status.INVALID_INPUT: (
        "A traced input was not finite, out of range or not supported, so the results are NaN. "
        "Make the same call outside jit, vmap and grad to see which."
    ),
}
