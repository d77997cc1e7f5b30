"""DGNN: a directed graph network that finds the lost joints of a body.

Start with `network.py`, the network. `initial_guess.py` places lost joints by their distances to
the others, before the network refines them. `method.py` adds the damage and the losses that train
it. docs/bodies.md says where we follow the paper and where we do not.
"""
