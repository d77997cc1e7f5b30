"""Who may connect."""

import hmac
import ipaddress
import re
import ssl
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from stgae_jax.errors import InputError

_USUAL_PORTS = {"http": ":80", "https": ":443"}


class Access(NamedTuple):
    token: str | None
    origins: frozenset[str]

    def refusal(self, host: str, origin: str | None, token: str) -> tuple[HTTPStatus, str] | None:
        """Why a client with these headers and this token is turned away, if it is."""
        if self.token and not hmac.compare_digest(
            token.encode(errors="replace"), self.token.encode()
        ):
            return (
                HTTPStatus.UNAUTHORIZED,
                "The token is missing or wrong. Add &token=... to the URL.",
            )
        # Programs send no Origin, and a browser always does.
        if origin is None or origin.lower() in self.origins:
            return None
        own = origin.lower().partition("://")[2] == host.lower()
        # Any site can point its own name at this machine, so with no token only local names count.
        if own and (self.token or is_loopback(re.sub(r":\d+$", "", host).strip("[]"))):
            return None
        return HTTPStatus.FORBIDDEN, "Pages of this Origin may not connect. Allow it with --origin."


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def site(url: str) -> str:
    """A URL as a browser's Origin header gives it."""
    try:
        scheme, place = urlsplit(url.lower())[:2]
    except ValueError:
        scheme = place = ""
    if not (scheme and place):
        raise InputError(
            f"--origin must be like https://example.org or http://localhost:5173, not {url!r}."
        )
    return f"{scheme}://{place.removesuffix(_USUAL_PORTS.get(scheme, ''))}"


def tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InputError("TLS needs both --cert and --key. They may be one file.")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(
            f"Cannot use {certificate} with {key}: {error.strerror}. They must be a certificate "
            "and its private key, as PEM files."
        ) from None
    return context
