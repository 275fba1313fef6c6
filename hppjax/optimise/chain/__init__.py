"""The storage problem as a chain: exact, with no iterations."""
