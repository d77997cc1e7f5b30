"""Recordings on disk: a module for each file format."""
