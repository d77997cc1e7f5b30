"""Simulated tracking errors, which turn clean motion into the noisy input for training.

Each kind of noise is a pure JAX function `(key, joints, skeleton, fps) -> joints` on (T, N, 3)
motion. Sizes are in millimetres, for a hand of ordinary size. Each call draws its own strength.

- `scatter`: noise that is there all the time.
- `failures`: errors that come and go, such as outliers and gaps.
- `family`: all kinds by name, and the random mixes of them that training uses.
- `draws`: the random building blocks.
"""
