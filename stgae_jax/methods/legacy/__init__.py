"""What only the runs, weights and config files of release 0.1 need: its default and live models.

Its weights lie here too, since such a config's `start_from="default"` or `"live"` means them.
"""

from pathlib import Path

_WEIGHTS = {("adaptive", "default"): "adaptive.npz", ("live", "live"): "live.npz"}


def weights_meant(method: str, start_from: str) -> str | Path:
    """The model that a config of this method means by `train.start_from`."""
    name = _WEIGHTS.get((method, start_from))
    return Path(__file__).with_name(name) if name else start_from
