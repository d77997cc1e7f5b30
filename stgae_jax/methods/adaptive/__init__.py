"""The path by which config files of release 0.1 import their model."""
