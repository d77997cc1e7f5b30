"""The Flax layers, differentiable filters and losses that several methods share.

`layers.py` has the graph and temporal convolutions, and `time_filters.py` fixed filters along time.
`structure.py` estimates from a window how its joints move together. `objective.py` has the
training examples and losses of the default and the live model.
"""
