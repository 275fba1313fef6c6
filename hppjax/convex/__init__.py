"""Batched linear and quadratic programmes. Nothing here knows of plants or markets."""
