"""Market rules, the delivery calendar and settlement."""
