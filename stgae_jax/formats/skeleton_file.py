"""A skeleton from a layout's name or a small JSON file."""

import json
import os
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike, existing_file
from stgae_jax.formats.limits import check_size
from stgae_jax.formats.text import read_text
from stgae_jax.motion.skeleton import Skeleton, as_skeleton

_EXAMPLE = '{"parents": [-1, 0, 1], "names": ["wrist", "knuckle", "tip"]}'


def open_skeleton(source: Skeleton | PathLike) -> Skeleton:
    if not isinstance(source, str | os.PathLike):
        return as_skeleton(source)
    if Path(source).suffix.lower() != ".json":
        return Skeleton.named(str(source))
    path = existing_file(source)
    try:
        fields = json.loads("\n".join(read_text(path).lines))
        check_size(1, len(fields["parents"]))
        return Skeleton(**fields)
    except InputError as error:
        raise InputError(f"The skeleton {path}: {error}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f"The skeleton {path} must be JSON with parents, and optionally names and symmetry, "
            f"as in {_EXAMPLE}."
        ) from None
