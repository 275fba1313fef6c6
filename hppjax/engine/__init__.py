"""The day loop and its result."""
