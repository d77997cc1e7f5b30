"""The Flax layers, differentiable filters and losses that several methods share."""
