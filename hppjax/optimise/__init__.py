"""The storage problem and its solvers."""
