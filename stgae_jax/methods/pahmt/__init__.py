"""PAHMT (Liu, Wu, Wu and Lin, CVPR 2022): arm and finger rotations from one camera."""
