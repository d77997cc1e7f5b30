"""Names of columns, keys and points, compared without regard to case and punctuation."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l"}
_UNITS = {
    "mm": ("mm", "millimeter", "millimetre"),
    "cm": ("cm", "centimeter", "centimetre"),
    "m": ("m", "meter", "metre"),
}
_TIME_UNITS = {
    "s": ("s", "sec", "second"),
    "ms": ("ms", "msec", "milli", "millisecond"),
    "us": ("us", "µs", "μs", "usec", "micro", "microsecond"),
    "ticks": ("tick",),
    "ns": ("ns", "nsec", "nano", "nanosec", "nanosecond"),
}
_SIDES = {"l": "left", "lh": "left", "r": "right", "rh": "right"}
_FORMULA_STARTS = ("=", "+", "-", "@")

RATE = re.compile(
    r"fps|hz|(export|capture|mocap|data|video)?(frame|sample|sampling)?(rate|frequency)(hz|fps)?|(video|camera)fps|framespersecond"
)
_TIME = re.compile(
    r"(unix|epoch|elapsed|rel|relative|system|capture|frame|device|header|unity|date|video|local)?"
    r"(timestamps?|times?|stamps?|ts?|elapsed)(in)?"
)
FRAME = re.compile(
    r"(video)?(frames?|sample)(n|no|nr|num|number|id|idx|index|count|counter)?|imageid"
)


def words(name: str) -> list[str]:
    """Split a name into lower-case words and numbers: "leftHand_2" into left, hand and 2."""
    return [word.lower() for word in _WORD.findall(unicodedata.normalize("NFKC", name))]


@lru_cache(4096)
def squashed(name: str) -> str:
    """Return a name in lower case, without spaces or punctuation."""
    return "".join(words(name))


def sided(name: str) -> str:
    """Return a name squashed, with "L" and "lh" spelled out as "left", and likewise "right"."""
    return "".join(_SIDES.get(word, word) for word in words(name))


def length_unit(text: str) -> str | None:
    """Return "mm", "cm" or "m", if the text names one of those."""
    return _unit(squashed(text), _UNITS)


def time_unit(text: str) -> str | None:
    """Return "s", "ms", "us", "ns" or "ticks", if the text names one of those."""
    return _unit(squashed(text), _TIME_UNITS)


def names_time(name: str) -> tuple[bool, str | None]:
    """Tell whether this names time stamps, and return the unit that it gives."""
    pieces, whole = words(name) or [""], squashed(name)
    if (unit := time_unit(pieces[-1])) and _TIME.fullmatch("".join(pieces[:-1])):
        return True, unit
    if _TIME.fullmatch(whole):
        return True, None
    # The unit alone, or run together with the name. A last "s" alone would be a plural.
    for cut in range(len(whole) - 1):
        if (not cut or _TIME.fullmatch(whole[:cut])) and (unit := time_unit(whole[cut:])):
            return True, unit
    return False, None


def is_clock(name: str) -> bool:
    """Tell whether this names frame numbers or time stamps."""
    return bool(FRAME.fullmatch(squashed(name)) or names_time(name)[0])


def are_sides(cells: Iterable[str]) -> bool:
    """Tell whether these all say "left" or "right", or are empty."""
    sides = {sided(cell).removesuffix("hand") for cell in set(cells)} - {""}
    return bool(sides) and sides <= {"left", "right"}


def in_usual_spelling(labels: list[str]) -> list[str]:
    """Respell each label as most rows do: "LEFT" is "Left", and a spreadsheet's 3.0 is 3."""
    usual: dict[tuple[str, ...], str] = {}
    spellings = {}
    for label, _ in Counter(labels).most_common():
        plain = re.sub(r"^(\d+)[.,]0+$", r"\1", label)
        spellings[label] = usual.setdefault(tuple(words(plain)) or (plain,), plain)
    return [spellings[label] for label in labels]


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """Tell apart one frame's labels. Of two hands called "Left", the second is "Right"."""
    given, taken = list(labels), list[str]()
    for label in given:
        other = _OTHER_SIDE.get(label.lower(), label)
        other = other.upper() if label.isupper() else other.title() if label.istitle() else other
        if label in taken and other not in given + taken:
            label = other
        taken.append(label)
    return unique_names(taken)


def unique_names(names: Iterable[str]) -> list[str]:
    """Return the names with each repeat numbered, from 2."""
    counts, result = Counter[str](), dict[str, None]()
    for name in names:
        candidate = name
        while candidate in result:
            counts[name] += 1
            candidate = f"{name} {counts[name] + 1}".strip()
        result[candidate] = None
    return list(result)


def as_text_cell(name: str) -> str:
    """Guard a name that starts like a formula, which a spreadsheet would run."""
    return "'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name


def from_text_cell(cell: str) -> str:
    """Undo `as_text_cell`."""
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip().startswith(_FORMULA_STARTS) else cell


def _unit(word: str, spellings: Mapping[str, tuple[str, ...]]) -> str | None:
    forms = {word, word.removesuffix("s")} if len(word) > 3 else {word}
    return next((unit for unit, known in spellings.items() if forms & set(known)), None)
