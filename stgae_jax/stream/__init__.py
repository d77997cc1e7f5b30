"""Cleaning frames as they arrive: the pure causal step, and what the host does around it.

A frame passes through these modules in turn:

- `api` has `Stream`, which users push frames into.
- `host` checks the frame, keeps the clock, and tells several hands apart, in NumPy.
- `step` is the compiled step, which runs the model and delays its output by the look-ahead.
- `screening`, inside that step, decides which samples are real before the model sees them.
- `gating`, inside the model, decides where each joint starts, and tracks the hand's size.
"""
