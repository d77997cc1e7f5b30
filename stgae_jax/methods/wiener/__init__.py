"""The default model: STGAE's hourglass, steering a spline and a Wiener filter.

The network sees only lengths and gives only weights, so it is equivariant to unit, place,
orientation and handedness. No parameter belongs to a joint, so one model serves any skeleton.

Start with `method`, which gives training and inference their entry points. `network` holds the
model's four stages, and `hourglass` their layers. `tremor` finds a shake to remove on request,
and `upgrade` opens older weights.

Vectors in the network are laid out (3, N, T), for N joints and T frames: on a CPU, arithmetic on
a last axis of 3 is slow.
"""
