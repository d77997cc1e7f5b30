"""Clean hands live over a WebSocket, and serve the handwriting demo."""

import argparse
import gc
import os
from pathlib import Path

from stgae_jax.errors import InputError, check_number, import_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae serve`."""
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    add("--port", type=int, default=8765, help="default: 8765; 0 takes a free one")
    add("--token", help="a secret that clients must give (or set STGAE_TOKEN); needed off loopback")
    add("--cert", type=Path, metavar="PEM", help="a certificate, for https and wss")
    add("--key", type=Path, metavar="PEM", help="its private key")
    add(
        "--origin",
        action="append",
        default=[],
        metavar="URL",
        help="a further site whose pages may connect, such as http://localhost:5173",
    )
    add("--max-connections", type=int, default=64, help="default: 64")
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")


def run(arguments: argparse.Namespace) -> None:
    """Serve until stopped. An address that other machines can reach is refused without a token."""
    import_extra("websockets", "serve", "The server")
    from stgae_jax.server.access import Access, is_loopback, site, tls

    check_number("--port", arguments.port, 0, 65535)
    check_number("--max-connections", arguments.max_connections, 1)
    token = arguments.token or os.environ.get("STGAE_TOKEN") or None
    if token is None and not is_loopback(arguments.host):
        raise InputError(
            f"Other machines could reach {arguments.host or 'every address'}, so give a secret: "
            "--token, or the variable STGAE_TOKEN."
        )
    access = Access(token, frozenset(map(site, arguments.origin)))
    secure = tls(arguments.cert, arguments.key)

    import asyncio

    from stgae_jax.server.app import Server
    from stgae_jax.system import usable_cores

    # With a thread for every core, XLA spends nearly as long handing a step about as computing it.
    os.environ.setdefault("PJRT_NPROC", str(max(1, usable_cores() // 2)))
    server = Server(arguments.model, access, arguments.max_connections)
    gc.freeze()  # a full collection of JAX's modules would hold up every client
    asyncio.run(server.run(arguments.host, arguments.port, secure))
