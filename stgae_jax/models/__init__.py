"""Trained models, and how they are run.

`weights.py` finds, reads and writes a model, and `options.py` checks what a user asks of it.
`denoiser.py` runs it on the overlapping windows of `windows.py`. `programs.py` compiles that work
and keeps the machine code for later processes. The `pipeline` and `stream` packages build on these.
"""
