"""The same as `stgae eval`."""

import sys

from stgae_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
