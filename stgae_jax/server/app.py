"""The server: a stream for each WebSocket connection, and the demo's files over HTTP.

`stgae serve` makes a `Server` and runs it. A client names its skeleton and options in the URL,
and then gets one reply for each frame that it sends.
"""

import asyncio
import logging
import re
import signal
import ssl
from collections import deque
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qs

import jax
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.http11 import Request, Response

from stgae_jax.errors import InputError
from stgae_jax.models.options import checked_lookahead, checked_options
from stgae_jax.models.weights import open_model
from stgae_jax.server import protocol
from stgae_jax.server.access import Access, is_loopback
from stgae_jax.server.compiler import Compiler
from stgae_jax.stream.api import stream_denoiser
from stgae_jax.stream.host import HostState
from stgae_jax.stream.step import LiveDenoiser
from stgae_jax.system import PathLike

_CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
# The only files that are served, by their paths in a URL.
_PAGE_FILES = {
    f"/{file.name}": file
    for file in (Path(__file__).parent / "page").iterdir()
    if file.suffix in _CONTENT_TYPES
}
_SECURITY_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"
_WAITING_MESSAGES = 8  # that are buffered for a client, before it is no longer read from
_MAX_REASON_BYTES = 120  # a WebSocket's close frame has room for 123


class Server:
    """A server that cleans the frames of many clients live, with one model."""

    def __init__(self, model: PathLike, access: Access, most_connections: int) -> None:
        opened = open_model(model, live=True)
        self._model = opened._replace(variables=jax.device_put(opened.variables))
        self._compiler = Compiler(self._model.variables)
        self._access = access
        self._free_places = most_connections

    async def run(self, host: str, port: int, secure: ssl.SSLContext | None) -> None:
        """Serve until interrupted or terminated."""
        # The library logs a traceback for each client that knocks and leaves.
        logging.getLogger("websockets").addFilter(lambda record: "handshake" not in record.msg)
        try:
            server = await serve(
                self._serve_client,
                host,
                port,
                ssl=secure,
                process_request=self._answer_http,
                logger=logging.getLogger("websockets"),
                compression=None,
                max_size=protocol.MOST_BYTES,
                max_queue=_WAITING_MESSAGES,
                ping_timeout=90,
                close_timeout=1,
                server_header=None,
            )
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host}, port {port}: {error.strerror or error}. "
                "Try another --port or --host."
            ) from None
        async with server:
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, server.close)
            self._announce(host, next(iter(server.sockets)).getsockname()[1], bool(secure))
            await server.wait_closed()

    def _announce(self, host: str, port: int, secure: bool) -> None:
        """Print the URLs of the demo and of a stream, with a placeholder for any token."""
        name = f"[{host}]" if ":" in host else host
        name = "THIS-MACHINE" if host in ("", "0.0.0.0", "::") else name
        after_scheme = f"{'s' * secure}://{name}:{port}"
        token = self._access.token and "token=YOUR-TOKEN"
        query = "&".join(filter(None, ["skeleton=mediapipe21&fps=30", token]))
        lines = [f"Demo:   http{after_scheme}/{f'#{token}' if token else ''}"]
        lines += [f"Stream: ws{after_scheme}{protocol.PATH}?{query}"]
        if not (secure or is_loopback(host)):
            lines += ["With no --cert, all of this is unencrypted, and headsets refuse WebXR."]
        print(*lines, "Ctrl-C stops it.", sep="\n", flush=True)

    def _answer_http(self, connection: ServerConnection, request: Request) -> Response | None:
        """Answer an HTTP request with a demo file or a refusal, or return None to open a stream."""
        path, _, query = request.path.partition("?")
        if path != protocol.PATH:
            return _page_file(connection, "/index.html" if path == "/" else path)
        host, bearer = (",".join(request.headers.get_all(x)) for x in ("Host", "Authorization"))
        token = parse_qs(query).get("token", [bearer.removeprefix("Bearer ")])[0]
        origin = ",".join(request.headers.get_all("Origin")) or None
        if refusal := self._access.refusal(host, origin, token):
            status, reason = refusal
            return connection.respond(status, reason + "\n")
        return None

    async def _serve_client(self, connection: ServerConnection) -> None:
        """Hold a place for a client, and stream to it until it leaves.

        If the server is full, or the client's URL is bad, it is told why and disconnected.
        """
        with suppress(ConnectionClosed):
            if not self._free_places:
                full = InputError("The server has its most connections. See --max-connections.")
                return await _turn_away(connection, full, CloseCode.TRY_AGAIN_LATER)
            self._free_places -= 1
            # A client that leaves should not hold its place while its step compiles.
            work = asyncio.create_task(self._stream(connection))
            closed = asyncio.create_task(connection.wait_closed())
            try:
                await asyncio.wait([work, closed], return_when=asyncio.FIRST_COMPLETED)
                if work.done():
                    work.result()
            except InputError as error:
                await _turn_away(connection, error, CloseCode.POLICY_VIOLATION)
            finally:
                self._free_places += 1
                work.cancel()
                closed.cancel()

    def _denoiser_for(self, query: protocol.Query) -> LiveDenoiser:
        """Return the live denoiser that a URL asks for. Raise an InputError for a bad option."""
        lookahead = query.lookahead
        try:
            options = checked_options(
                self._model,
                query.skeleton,
                query.fps,
                query.remove_tremor,
                query.strength,
                query.max_gap,
            )
        except InputError as error:
            advice = re.sub(r"\(on the command line, --\w+\)", "in the URL", str(error))
            raise InputError(advice) from None
        if lookahead is not None:
            checked_lookahead(lookahead, protocol.MOST_LOOKAHEAD)
        denoiser = stream_denoiser(self._model, options, lookahead)
        # With one depth, every look-ahead shares a compiled step.
        depth = max(denoiser.program.depth, protocol.MOST_LOOKAHEAD)
        return replace(denoiser, program=replace(denoiser.program, depth=depth))

    async def _stream(self, connection: ServerConnection) -> None:
        """Set up the stream that a client's URL asks for, and answer each of its messages.

        A message is read only once the last reply is sent, so a slow client holds up only itself.
        """
        assert connection.request
        query = protocol.read_query(connection.request.path.partition("?")[2])
        denoiser = self._denoiser_for(query)
        host_state = HostState(denoiser, query.hands)
        joint_count = len(denoiser.program.skeleton)
        batcher = await self._compiler.batcher_for(denoiser.program)
        states = [batcher.first_state] * host_state.count  # one for each hand
        uses_confidence = denoiser.program.config.reads_confidence or query.confidence
        # A reply is for the frame of `lookahead` messages ago, and carries that frame's time.
        times: deque[float | None] = deque(maxlen=host_state.lookahead + 1)

        async def answer(message: str | bytes) -> str | bytes:
            """Step each hand by one frame and return the reply, or an error for a bad message."""
            try:
                joints, time, confidence = protocol.read_message(message, joint_count, query)
                inputs = host_state.encode(joints, time, confidence if uses_confidence else None)
            except InputError as error:
                return protocol.write_error(error)
            replies = []
            for hand, hand_input in enumerate(inputs):
                states[hand], reply = await batcher.step(states[hand], hand_input)
                replies.append(reply)
            ready = host_state.decode(replies)
            times.append(time)
            time = times[0] if len(ready) else None
            return protocol.write_reply(message, ready, host_state.filled, time, query)

        async for message in connection:
            await connection.send(await answer(message))
            # A client with bad messages waiting would otherwise never give way.
            await asyncio.sleep(0)


async def _turn_away(connection: ServerConnection, error: InputError, code: CloseCode) -> None:
    """Send a client an error message, and close its connection.

    This comes after the handshake, since a browser's script cannot read an HTTP refusal.
    """
    await connection.send(protocol.write_error(error))
    reason = str(error).encode(errors="replace")[:_MAX_REASON_BYTES].decode(errors="ignore")
    await connection.close(code, reason)


def _page_file(connection: ServerConnection, path: str) -> Response:
    """Return the response with the demo's file at this path, or a 404 if it has none."""
    if path not in _PAGE_FILES:
        missing = f"Nothing is here. The demo is at /, and streams are at {protocol.PATH}.\n"
        return connection.respond(HTTPStatus.NOT_FOUND, missing)
    file = _PAGE_FILES[path]
    response = connection.respond(HTTPStatus.OK, file.read_text("utf-8"))
    del response.headers["Content-Type"]
    response.headers["Content-Type"] = f"{_CONTENT_TYPES[file.suffix]}; charset=utf-8"
    response.headers["Content-Security-Policy"] = _SECURITY_POLICY
    return response
