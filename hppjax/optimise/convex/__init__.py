"""Convex programmes and the interior-point method. They know nothing of storage."""
