"""The live model: a causal Kalman filter over the whole hand, whose covariances a network sets.

As in the default model, the network sees only lengths and angles and gives only weights, and no
parameter belongs to a joint. Everything here handles one frame. Vectors are laid out (3, N).
"""
