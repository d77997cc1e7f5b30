"""Train a model from a config file. This is the same as `stgae train`.

For example: python train.py --config configs/paper.py
"""

import sys

from stgae_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
