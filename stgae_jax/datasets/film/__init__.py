"""A real tracker's errors with the truth beside them: known motion, rendered, then tracked.

`studio` stages each scene and hands it to a `worker` process. That renders a `mesh` of a hand with
a `camera`, tracks the pictures with MediaPipe, and stores the result, a film. `takes` reads films.

MediaPipe needs an older NumPy than JAX does. So `mesh`, `camera` and `worker` run in an environment
of their own, and import nothing that needs JAX.
"""
