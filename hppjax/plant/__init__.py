"""The plant, one step of it, and how its battery ages."""
