"""Evaluate a trained model on its config's test set. This is the same as `stgae eval`.

For example: python eval.py --config configs/paper.py
"""

import sys

from stgae_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
