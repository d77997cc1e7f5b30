"""A real tracker's errors with the truth beside them: known motion, rendered, then tracked.

MediaPipe needs an older NumPy than JAX does. So `mesh`, `camera` and `worker` run in an environment
of their own, and import nothing that needs JAX.
"""
