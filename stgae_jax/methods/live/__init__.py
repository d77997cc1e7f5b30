"""The live model: a causal Kalman filter over the whole hand, whose covariances a network sets.

As in the default model, the network sees only lengths and angles and gives only weights, and no
parameter belongs to a joint. The filter handles one frame at a time, and its vectors are laid out
(3, N), for N joints.

From the outside in: `method` gives training and inference their entry points, `tracker` is the
step for one frame in the user's unit, `network` is the learned filter, and `kalman` its state space
and update. `history` gives the network features of the recent past, and `tremor` finds a shake to
remove on request.
"""
