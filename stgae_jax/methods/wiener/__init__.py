"""The default model: STGAE's hourglass, steering a spline and a Wiener filter.

The network sees only lengths and gives only weights, so unit, place, orientation and handedness
cannot matter. No parameter belongs to a joint, so one set of weights serves every skeleton.

Vectors in this package are laid out (3, N, T): on a CPU, arithmetic on a last axis of 3 is slow.
"""
