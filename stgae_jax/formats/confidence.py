"""Columns and keys that say how sure a tracker was."""

import re

import numpy as np

from stgae_jax.formats.content import Content
from stgae_jax.formats.naming import sided, squashed, words

_DOUBT = r"lost|missing|occluded|invalid"
_CONFIDENCE = re.compile(
    rf"(is|tracking)?({_DOUBT}|confidence|conf|likelihood|score|visibility|visible|presence|"
    r"probability|prob|tracked|trackingstate|tracking|valid|detected|present)"
)
_SHORT_FORMS = ("v", "vis", "c")
# MediaPipe has these fields for hands too, but leaves them at zero.
_OFTEN_UNSET = re.compile(r"visibility|presence|^v(is)?\d|v(is)?$")
_TRUE = ("true", "wahr", "vrai", "verdadero", "yes", "high", "tracked", "valid", "ok")
_FALSE = (
    "false",
    "falsch",
    "faux",
    "falso",
    "no",
    "low",
    "lost",
    "nottracked",
    "untracked",
    "invalid",
)


def confidence_scope(name: str) -> str | None:
    """Whose confidence a name stands for, such as "left"; "" is everyone's, None is no one's."""
    pieces = words(name)
    if _CONFIDENCE.search(squashed(name)):
        return re.sub(r"hand(edness)?|position|detection", "", _CONFIDENCE.sub("", sided(name)))
    rest = [piece for piece in pieces if piece not in _SHORT_FORMS]
    return sided(" ".join(rest)).replace("hand", "") if 0 < len(rest) < len(pieces) else None


def truth_value(text: str) -> float:
    word = squashed(text)
    return 1 if word in _TRUE else 0 if word in _FALSE else np.nan


def add_confidence(content: Content, name: str, values: np.ndarray) -> None:
    """Take in (T, P) values, NaN where there are none, unless they can be no confidence."""
    values = values.astype(float)
    highest, known = np.fmax.reduce(values, initial=-np.inf), values[np.isfinite(values)]
    if _OFTEN_UNSET.search(squashed(name)):
        values[:, highest <= 0] = np.nan
    # Beyond 1 are a tracker's states 0, 1, 2, and percentages. A plain score may be a game's.
    states = highest.max() <= 3 and not (known % 1).any()
    if 50 < highest.max() <= 100 and squashed(name) != "score":
        values /= 100
    elif not (states or highest.max() <= 1.5) or (known < -1).any():
        return
    if re.search(_DOUBT, squashed(name)):
        values = 1 - values
    content.confidence = (
        values if content.confidence is None else np.fmin(content.confidence, values)
    )
    content.confidence_names.append(name)
