"""The dispatch problem and its solvers."""
