"""The depth prior for a live hand: each frame's depth, from that frame and earlier ones alone.

The network needs a summary of the clip. Here it makes one anew for each frame, from a few earlier
moments that are kept, and no moment has its later neighbour.
"""

from collections import deque

import numpy as np

from stgae_jax.methods.depth.api import LABEL_ODDS, Context, Depth, estimate_moments
from stgae_jax.methods.depth.network import NEIGHBOUR_SECONDS, Moments
from stgae_jax.models.programs import host_program
from stgae_jax.models.weights import Model

_KEPT_MOMENTS = 15
_FIRST_INTERVAL = 0.1  # seconds between the moments that are kept, until there are so many
_LATER_INTERVAL = 0.7  # and from then on
_LONGEST_NEIGHBOUR = 3 * NEIGHBOUR_SECONDS  # an older frame is no neighbour


class CausalDepth:
    """The prior's state for one hand. `model` should have its weights on the device."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._run = host_program(estimate_moments, 1)
        # The first moment is the present one.
        self._moments = Moments(
            np.zeros((1 + _KEPT_MOMENTS, 3, 21, 3), np.float32),
            np.zeros((1 + _KEPT_MOMENTS, 3), bool),
        )
        self._recent = deque[tuple[float, np.ndarray]]()
        self._kept, self._last_kept = 0, -np.inf

    def push(self, landmarks: np.ndarray, time: float, side: str) -> Depth:
        """Return the estimate for the next frame's (21, 3) pixels, without an axis of frames."""
        recent, (points, seen) = self._recent, self._moments
        while len(recent) > 1 and time - recent[1][0] > 0.9 * NEIGHBOUR_SECONDS:
            recent.popleft()
        has_neighbour = bool(recent) and time - recent[0][0] < _LONGEST_NEIGHBOUR
        from_wrist = landmarks - landmarks[0]
        points[0, :2] = recent[0][1] if has_neighbour else 0 * from_wrist, from_wrist
        seen[0, :2] = has_neighbour, True
        if not recent or time > recent[-1][0]:
            recent.append((time, from_wrist))

        odds = np.float32(LABEL_ODDS if side == "right" else -LABEL_ODDS)
        config, params = self._model.config, self._model.variables["params"]
        estimate = self._run(config, params, self._moments, Context(None, odds, odds))
        result = Depth(*(np.asarray(x)[0] for x in estimate))

        interval = _FIRST_INTERVAL if self._kept < _KEPT_MOMENTS else _LATER_INTERVAL
        if time - self._last_kept > interval:
            slot = 1 + self._kept % _KEPT_MOMENTS
            points[slot], seen[slot] = points[0], seen[0]
            self._kept, self._last_kept = self._kept + 1, time
        return result
