"""The default model: STGAE's hourglass, steering a spline and a Wiener filter.

The network sees only lengths and gives only weights, so it is equivariant to unit, place,
orientation and handedness. No parameter belongs to a joint, so one model serves any skeleton.

Vectors in this package are laid out (3, N, T): on a CPU, arithmetic on a last axis of 3 is slow.
"""
