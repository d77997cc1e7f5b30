"""Each kind of work beside its baseline.

python benchmarks/speed [arrays] [networks] [files] [hands] [web] [data_sets]
"""

import sys
from importlib import import_module

from stgae_jax.cli.processes import reuse_freed_memory

PARTS = ("arrays", "networks", "files", "hands", "web", "data_sets")

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(__doc__)
for part in sys.argv[1:] or PARTS:
    if part == "networks":
        reuse_freed_memory()  # as `stgae train` does
    for work, baseline, ours, theirs, unit in import_module(part).rows():
        figures = f"{ours / theirs:6.3f} x  {ours:9.2f} / {theirs:9.2f} {unit}"
        print(f"{work:<38}{figures}  {baseline}", flush=True)
