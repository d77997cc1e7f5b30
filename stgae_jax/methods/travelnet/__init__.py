"""TravelNet (Zhao, Zhao and Wang, ICCV 2021): keyframe extraction and in-betweening.

Start at `api`, which has `key_poses` and `in_between`. `network` holds the paper's encoder and
decoder, `joining` the network that curves the motion through many keys, `placing` the one that
chooses the keyframes, and `method` their config and losses. `data` and `keying` serve train.py, and
`evaluation` and `interpolations` serve eval.py.
"""
