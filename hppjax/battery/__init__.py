"""The battery's physics."""
