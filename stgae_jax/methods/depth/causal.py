"""The depth prior for a live hand: each frame's depth, from that frame and earlier ones alone.

The network needs a summary of the clip. Here that is made of a few earlier moments, and made anew
whenever another is kept. No moment has its later neighbour.
"""

from collections import deque
from typing import Any, cast

import numpy as np
from jax import Array

from stgae_jax.methods.depth.api import LABEL_ODDS, Context, Depth, estimate_moments
from stgae_jax.methods.depth.network import NEIGHBOUR_SECONDS, Moments, Summary
from stgae_jax.models.programs import host_program
from stgae_jax.models.weights import Model

_KEPT_MOMENTS = 15
_FIRST_INTERVAL = 0.1  # seconds between the moments that are kept, until there are so many
_LATER_INTERVAL = 0.7  # and from then on
_LONGEST_NEIGHBOUR = 3 * NEIGHBOUR_SECONDS  # an older frame is no neighbour


class CausalDepth:
    """The prior's state for one hand. `model` should have its weights on the device."""

    def __init__(self, model: Model, side: str) -> None:
        self._model = model
        self._odds = np.float32(LABEL_ODDS if side == "right" else -LABEL_ODDS)
        self._estimate = host_program(estimate_moments, 1)
        self._summarise = host_program(_summary_of, 1)
        self._kept = _no_moments(_KEPT_MOMENTS)
        self._count, self._last_kept = 0, -np.inf
        self._summary: Summary = ()
        self._recent = deque[tuple[float, np.ndarray]]()

    def push(self, landmarks: np.ndarray, time: float) -> Depth:
        """Return the estimate for the next frame's (21, 3) pixels, without an axis of frames."""
        config, params = self._model.config, self._model.variables["params"]
        moment = self._moment(landmarks - landmarks[0], time)
        interval = _FIRST_INTERVAL if self._count < _KEPT_MOMENTS else _LATER_INTERVAL
        if time - self._last_kept > interval:
            for kept, new in zip(self._kept, moment, strict=True):
                kept[self._count % _KEPT_MOMENTS] = new[0]
            self._count, self._last_kept = self._count + 1, time
            self._summary = self._summarise(config, params, self._kept, self._odds)
        odds = cast(Array, self._odds)  # the program takes NumPy's, which is quicker to pass
        context = Context(self._summary, odds, odds)
        return Depth(*(np.asarray(x)[0] for x in self._estimate(config, params, moment, context)))

    def _moment(self, from_wrist: np.ndarray, time: float) -> Moments:
        """Return this frame with its earlier neighbour, and remember it as a later one's."""
        recent, moment = self._recent, _no_moments(1)
        while len(recent) > 1 and time - recent[1][0] > 0.9 * NEIGHBOUR_SECONDS:
            recent.popleft()
        moment.landmarks[0, 1], moment.seen[0, 1] = from_wrist, True
        if recent and time - recent[0][0] < _LONGEST_NEIGHBOUR:
            moment.landmarks[0, 0], moment.seen[0, 0] = recent[0][1], True
        if not recent or time > recent[-1][0]:
            recent.append((time, from_wrist))
        return moment


def _no_moments(count: int) -> Any:
    """Return so many `Moments` of NumPy arrays, in which nothing is seen."""
    return Moments._make([np.zeros((count, 3, 21, 3), np.float32), np.zeros((count, 3), bool)])


def _summary_of(config: Any, params: Any, moments: Moments, right: Array) -> Summary:
    """Return the network's summary of a hand's moments. `right` is the log-odds of that side."""
    return config.estimate(params, moments.mirrored(right <= 0))[1]
