"""What users call to clean motion: prepare it, clean it with a model, and restore it.

The entry points are in `points` for an array of positions, `rotations` for an array of rotations,
and `recordings` and `rotation_files` for what was read from a file. Each goes through `prepare`,
and then through `clean`. `loading` gives the bare model as a pure JAX function.
"""
