"""Who may connect to the server: the checks of a client's token and Origin, and TLS."""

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
    """The rules for opening a stream."""

    token: str | None  # the secret that clients must give, if there is one
    origins: frozenset[str]  # further sites whose pages may connect, as `site` writes them

    def refusal(self, host: str, origin: str | None, token: str) -> tuple[HTTPStatus, str] | None:
        """Return the HTTP status and the reason for turning a client away, or None to let it in.

        Args:
            host: Its Host header.
            origin: Its Origin header, if it sent one.
            token: The token that it gave, or an empty string.
        """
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
        is_own_page = origin.lower().partition("://")[2] == host.lower()
        host_name = re.sub(r":\d+$", "", host).strip("[]")
        # Any site can point its own name at this machine, so with no token only local names count.
        if is_own_page and (self.token or is_loopback(host_name)):
            return None
        return HTTPStatus.FORBIDDEN, "Pages of this Origin may not connect. Allow it with --origin."


def is_loopback(host: str) -> bool:
    """Tell whether a host is "localhost" or a loopback address. No name is looked up."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def site(url: str) -> str:
    """Reduce a URL to its site, as a browser's Origin header gives it.

    That is the scheme and the host in lower case, with the port unless it is the scheme's usual
    one. An InputError is raised if either is missing.
    """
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
    """Return a server's TLS context for a certificate and its key, or None if neither is given.

    Raises:
        InputError: Only one is given, or they cannot be loaded.
    """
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
