"""What trackers do to motion, as pure functions `(key, joints, skeleton, fps) -> joints`.

Sizes are in millimetres, for a hand of ordinary size. Each call draws its own strength.
"""
