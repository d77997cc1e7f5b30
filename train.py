"""The same as `stgae train`."""

import sys

from stgae_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
