"""Sweeps over parameters, and the search for the best sizes."""
