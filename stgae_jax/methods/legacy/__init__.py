"""Release 0.1's default and live models, kept so that its stored runs still clean as they did.

`method` has the configs that such weights name. `adaptive` is the model for whole recordings, and
`live` the one that cleans frame by frame. Each has its network and its filters beside it.

This code is frozen, and cannot train. It shares nothing with today's models, so they are free to
change. Its numbers are part of those models, and the stored weights fit no others. T counts frames,
N joints and C features. "In mm of an ordinary hand" means scaled so that the hand has a usual size.
"""
