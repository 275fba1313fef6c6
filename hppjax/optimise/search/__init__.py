"""Branch-and-bound over each step's mode: to charge or to discharge."""
