"""A windowed model run live, as the STGAE paper does: a whole window for each new frame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.interface import Estimate, Live, Sample, Tracking, Variables, Windowed
from stgae_jax.methods.presence import Presence, admit, nobody
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.skeleton import Skeleton


class Slide(NamedTuple):
    presence: Presence
    joints: Array  # (W, N, 3) with gaps bridged, the oldest first
    seen: Array  # (W, N)
    path: Array  # (W / 2 + 1, 3, N) estimates, the newest first


def sliding(model: Windowed, skeleton: Skeleton, window: int, remove_tremor: bool) -> Live:
    """Estimates improve up to the window's middle frame."""
    count, lags = len(skeleton), window // 2 + 1

    def start() -> Slide:
        shapes = [(window, count, 3), (window, count), (lags, 3, count)]
        return Slide(nobody(count), *map(jnp.zeros, shapes))

    def step(
        variables: Variables, slide: Slide, sample: Sample, _: Array
    ) -> tuple[Slide, Estimate]:
        presence, arrival = admit(slide.presence, skeleton, slide.joints[:-3:-1].mT, sample, False)
        newest = (arrival.start + arrival.offset).T
        # A joint's first sample stands for all frames before it.
        starts = presence.ages == 0
        joints = jnp.where(starts[:, None], newest, jnp.append(slide.joints[1:], newest[None], 0))
        seen = jnp.maximum(starts, jnp.append(slide.seen[1:], arrival.seen[None], 0))
        # The oldest frame anchors a gap that is longer than the window.
        missing = (seen == 0).at[0].set(False)
        joints = fill_gaps(joints, missing, skeleton)

        clean = model.denoise(variables, Tracking(joints, missing, sample.fps, remove_tremor))
        reached = jnp.arange(lags)[:, None, None] <= presence.ages
        path = jnp.where(reached, clean[::-1][:lags].mT, jnp.roll(slide.path, 1, 0))
        return Slide(presence, joints, seen, path), Estimate(path, arrival.seen, presence.here)

    return Live(start, step, lags - 1)
