"""The trader: its orders, its value of stored energy, and its controller."""
