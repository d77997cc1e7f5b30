"""Cleaning frames as they arrive: the pure causal step, and what the host does around it."""
