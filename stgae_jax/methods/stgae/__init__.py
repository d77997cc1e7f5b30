"""STGAE: Spatial-Temporal Graph Auto-Encoder for Hand Motion Denoising (ISMAR 2021).

Start with `network.py`, the paper's network, whose options are in `config.py`. `method.py` adds
the noise and the loss that train it, and `evaluation.py` its figure of the learned graph.
`baselines.py` has the networks that the paper compares with, and `released.py` reads the authors'
own weights. Numbers of equations, tables and figures in this folder are the paper's.
"""
