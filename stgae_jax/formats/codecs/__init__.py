"""Containers as labelled columns, and changed columns written back. See `formats.columns`."""
