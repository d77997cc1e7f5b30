"""The check on the format version of what this package stores."""

from stgae_jax.errors import InputError


def check_version(found: float, known: int, what: object) -> None:
    if found > known:
        raise InputError(
            f"{what} has format version {found:g}, and this stgae-jax reads up to {known}. "
            "Upgrade stgae-jax."
        )
