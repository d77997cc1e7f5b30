"""Smooth hand motion that is sometimes quick, from generated and recorded fingers and arms."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.config import GeneratedConfig
from stgae_jax.datasets.generator import generate_hand, replay_hand
from stgae_jax.datasets.quick_moves import NOISE_LIKE, with_quick_moves
from stgae_jax.datasets.real_arms import Wrist, carried
from stgae_jax.datasets.sequence import Sequence

_CALM_SHARE, _SLOWEST = 0.35, 30.0


class Performer(NamedTuple):
    config: GeneratedConfig
    fingers: list[Sequence]
    wrists: list[Wrist]

    def perform(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """(frames, 21, 3) in mm."""
        real_fingers, real_arm = rng.random(2) < (self.config.fingers_share, self.config.arms_share)
        if self.fingers and real_fingers:
            lender = self.fingers[rng.integers(len(self.fingers))]
            hand = replay_hand(rng, lender.views[0], lender.fps, frames, fps, "mediapipe21")
        else:
            hand = generate_hand(rng, frames, fps, rough_share=0)
        if self.wrists and real_arm:
            hand = carried(rng, hand, fps, self.wrists)
        return with_quick_moves(rng, hand, fps)

    def at_any_pace(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Some hands are slow or all but at rest, with or without quick moves."""
        if rng.random() > _CALM_SHARE:
            return self.perform(rng, frames, fps)
        hand = self.perform(rng, frames, fps * _SLOWEST ** rng.random())
        return with_quick_moves(rng, hand, fps) if rng.random() < 0.4 else hand

    def briefly(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """A calm hand with moves that are easy to mistake for noise."""
        hand = self.perform(rng, frames, fps * 6 ** rng.random())
        return with_quick_moves(rng, hand, fps, NOISE_LIKE)
