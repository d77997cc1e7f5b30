"""Clips to learn from: generated hands, or recordings."""
