"""TravelNet (Zhao, Zhao and Wang, ICCV 2021): keyframe extraction and in-betweening.

Start at `api`, which has `key_poses` and `in_between`. `network` holds the paper's encoder and
decoder, `placing` the network that chooses the keyframes, and `method` their config and losses.
`data` serves train.py, and `evaluation` serves eval.py.
"""
