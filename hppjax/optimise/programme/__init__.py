"""The storage problem as a linear or quadratic programme."""
