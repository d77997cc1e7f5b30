import asyncio
import json
import re
import socket
import ssl
import struct
import subprocess
import sys
from contextlib import ExitStack
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import trustme
from websockets.asyncio import client as async_client
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync import client

import stgae_jax as sj
from stgae_jax.server.access import Access
from stgae_jax.server.app import Server
from stgae_jax.system import usable_cores

QUERY = "skeleton=mediapipe21&fps=30"


def connect(address, query=QUERY, scheme="ws", **options):
    return client.connect(f"{scheme}://{address}/v1/stream?{query}", proxy=None, **options)


def ask(connection, message):
    connection.send(message if isinstance(message, str | bytes) else json.dumps(message))
    reply = connection.recv(300)
    return reply if isinstance(reply, bytes) else json.loads(reply)


def test_text_replies_are_those_of_a_stream(address, hand):
    joints, time = hand[:20].astype(float), np.cumsum(np.linspace(0.02, 0.05, 20))
    joints[5:9, 8] = np.nan
    with connect(address, f"{QUERY}&lookahead=2&remove_tremor=1") as connection:
        rows = [[None if np.isnan(x).any() else list(x) for x in frame] for frame in joints]
        replies = [
            ask(connection, {"joints": x, "time": t}) for x, t in zip(rows, time, strict=True)
        ]
    assert replies[:2] == [{"joints": None}] * 2
    assert [reply["time"] for reply in replies[2:]] == list(time[:-2])
    expected = sj.denoise(joints, "mediapipe21", 30, lookahead=2, remove_tremor=True, time=time)
    np.testing.assert_allclose([x["joints"] for x in replies[2:]], expected[:-2], atol=0.01)


def test_binary_replies_are_those_of_a_stream(address, hand):
    with connect(address) as connection:
        replies = [ask(connection, frame.astype("<f4").tobytes()) for frame in hand[:20]]
        timed = ask(connection, hand[20].astype("<f4").tobytes() + struct.pack("<d", 7.5))
    expected = sj.denoise(hand[:20], "mediapipe21", 30, lookahead=0)
    np.testing.assert_allclose(np.frombuffer(b"".join(replies), "<f4"), expected.ravel(), atol=0.01)
    assert struct.unpack("<d", timed[252:]) == (7.5,)


def test_clients_that_are_stepped_together_stay_apart(address, hand):
    clips = [hand[20 * i : 20 * i + 10] for i in range(11)]
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(address)) for _ in clips]
        for frames in zip(*clips, strict=True):
            for connection, frame in zip(connections, frames, strict=True):
                connection.send(frame.astype("<f4").tobytes())
        for connection, clip in zip(connections, clips, strict=True):
            replies = np.frombuffer(b"".join(connection.recv(300) for _ in clip), "<f4")
            expected = sj.denoise(clip, "mediapipe21", 30, lookahead=0)
            np.testing.assert_allclose(replies, expected.ravel(), atol=0.01)


def test_a_bad_message_names_its_cause_and_changes_nothing(address, hand):
    good = {"joints": hand[0].tolist()}
    bad = {
        "not JSON": "{",
        'no "joints"': "[]",
        "21 joints, not 20": {"joints": good["joints"][1:]},
        "Joint 20 must": {"joints": [*good["joints"][1:], [1, "2", 3]]},
        "seconds": good | {"time": "noon"},
        "finite": good | {"time": np.inf},
        "252 bytes": b"abc",
    }
    with connect(address) as troubled, connect(address) as calm:
        for frame, (cause, message) in zip(hand, bad.items(), strict=False):
            assert cause in ask(troubled, message)["error"]
            assert ask(troubled, {"joints": frame.tolist()}) == ask(
                calm, {"joints": frame.tolist()}
            )
        with pytest.raises(ConnectionClosed, match="too big"):
            ask(troubled, bytes(70000))
        assert ask(calm, good)["joints"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("fps=30", "skeleton is not known"),
        ("skeleton=paw&fps=30", "mediapipe21"),
        ("skeleton=mediapipe21", "frame rate"),
        (f"{QUERY}&lookahead=33", "0 to 32"),
        (f"{QUERY}&fps=60", "twice"),
        (f"{QUERY}&tremor=1", "remove_tremor"),
        ("fps=30&skeleton=-1" + ",0" * 128, "most is 128"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_url_names_its_cause(address, query, cause):
    with connect(address, query) as connection:
        assert cause in json.loads(connection.recv(60))["error"]


def test_clients_are_served_while_a_skeleton_compiles(hand, monkeypatch, capsys):
    compiling, may_finish = asyncio.Event(), asyncio.Event()
    start_process = asyncio.create_subprocess_exec

    async def start_process_when_allowed(*words, **options):
        compiling.set()
        await may_finish.wait()
        return await start_process(*words, **options)

    async def serve_two_clients():
        server = Server("default", Access(None, frozenset()), 2)
        serving = asyncio.create_task(server.run("127.0.0.1", 0, None))
        while not (announced := re.search(r"ws://\S+\?", capsys.readouterr().out)):
            assert not serving.done(), serving.result()
            await asyncio.sleep(0.01)
        async with async_client.connect(announced[0] + QUERY, proxy=None) as old:
            await old.send(hand[0].tobytes())
            await old.recv()
            # From here on, a compile cannot end before the test lets it.
            monkeypatch.setattr(asyncio, "create_subprocess_exec", start_process_when_allowed)
            url = announced[0] + "skeleton=-1,0&fps=30"
            async with async_client.connect(url, proxy=None) as new:
                await new.send(hand[0, :2].tobytes())
                first_reply = asyncio.create_task(new.recv())
                await compiling.wait()
                for frame in hand[:50]:
                    await old.send(frame.tobytes())
                    assert len(await old.recv()) == frame.nbytes
                assert not first_reply.done()
                may_finish.set()
                assert await first_reply == hand[0, :2].tobytes()
        serving.cancel()

    asyncio.run(asyncio.wait_for(serve_two_clients(), 400))


def test_a_client_that_does_not_read_is_no_longer_read_from(address, hand):
    host, port = address.split(":")
    # Errors are quick to make, and so fill the buffers soon.
    message = b"\x82\xfe" + struct.pack(">H", 300) + bytes(304)
    with socket.socket() as deaf, connect(address) as other:
        ask(other, hand[0].tobytes())
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.connect((host, int(port)))
        deaf.sendall(
            f"GET /v1/stream?{QUERY} HTTP/1.1\r\nHost: {address}\r\nUpgrade: websocket\r\n"
            "Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            f"Sec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode()
        )
        assert b" 101 " in deaf.recv(1000)
        deaf.settimeout(2)
        with pytest.raises(TimeoutError):
            for _ in range(20000):
                deaf.sendall(message * 100)
        assert len(ask(other, hand[1].tobytes())) == 252


def test_only_its_own_page_and_named_sites_may_connect(address):
    for origin in (f"http://{address}", "https://friend.example"):
        with connect(address, origin=origin) as connection:
            assert connection.response.status_code == 101
    for origin in ("https://stranger.example", "null", "http://127.0.0.1:1"):
        with pytest.raises(InvalidStatus, match="403"), connect(address, origin=origin):
            pass


def test_a_site_that_points_its_name_at_loopback_is_refused():
    host = "rebound.example:8765"
    assert Access(None, frozenset()).refusal(host, f"http://{host}", "")
    assert not Access("secret", frozenset()).refusal(host, f"http://{host}", "secret")
    for host in ("localhost", "localhost:1", "[::1]:1", "[::1]"):
        assert not Access(None, frozenset()).refusal(host, f"http://{host}", "")


def test_only_the_page_is_served(address):
    fetch = build_opener(ProxyHandler({})).open
    assert fetch(f"http://{address}/main.js").headers.get_content_type() == "text/javascript"
    with pytest.raises(HTTPError, match="404"):
        fetch(f"http://{address}/../server.py")


def test_token_tls_and_the_limit_on_connections(serving, tmp_path):
    authority, trust, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "both.pem"
    authority.configure_trust(trust)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    with serving("--token", "s3", "--cert", pem, "--key", pem, "--max-connections", 1) as address:
        for query in (QUERY, f"{QUERY}&token=wrong"):
            with (
                pytest.raises(InvalidStatus, match="401"),
                connect(address, query, "wss", ssl=trust),
            ):
                pass
        bearer = {"Authorization": "Bearer s3"}
        with (
            connect(address, f"{QUERY}&token=s3", "wss", ssl=trust),
            connect(address, QUERY, "wss", ssl=trust, additional_headers=bearer) as second,
        ):
            assert "most connections" in second.recv(60)


def test_bad_options_are_refused(refusal, address, tmp_path, monkeypatch):
    monkeypatch.delenv("STGAE_TOKEN", raising=False)
    # XLA's own default. The command's would outlast this test, and change others' rounding.
    monkeypatch.setenv("PJRT_NPROC", str(usable_cores()))
    taken = ["--port", address.split(":")[1]]
    assert "--token" in refusal("serve", "--host", "0.0.0.0", *taken)
    assert "--key" in refusal("serve", "--cert", tmp_path)
    assert "PEM" in refusal("serve", "--cert", __file__, "--key", __file__)
    assert "https://" in refusal("serve", "--origin", "example.org")
    assert "--port" in refusal("serve", *taken)


def test_the_documented_client_runs(address, root):
    blocks = re.findall(r"(?s)```python\n(.*?)```", (root / "docs" / "server.md").read_text())
    program = blocks[0].replace("127.0.0.1:8765", address)
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert len(run.stdout.splitlines()) == 5, run.stderr


def test_two_hands_confidence_and_filled_travel_in_both_forms(address, hand):
    hands, sure = np.stack([hand[:12], hand[:12] + 400], 1), np.full((12, 2, 21), 0.9, np.float32)
    sure[5, 1, 8], hands[7:] = 0, hands[7:, ::-1].copy()
    stream = sj.Stream("mediapipe21", 30, hands=2)
    query = f"{QUERY}&hands=2"
    with connect(address, query) as text, connect(address, f"{query}&confidence=1&filled=1") as raw:
        for frame, own in zip(hands, sure, strict=True):
            (clean,) = stream.push(frame, confidence=own)
            reply = ask(text, {"joints": frame.tolist(), "confidence": own.tolist()})
            data = ask(raw, frame.tobytes() + own.tobytes())
            for joints in (reply["joints"], np.frombuffer(data[:-42], "<f4").reshape(2, 21, 3)):
                np.testing.assert_allclose(joints, clean, atol=0.01)
            assert reply["filled"] == (own == 0).tolist() and data[-42:] == (own == 0).tobytes()


def test_a_client_that_uses_the_key_confidence_for_something_else_goes_on(address, hand):
    with connect(address) as connection:
        assert "joints" in ask(connection, {"joints": hand[0].tolist(), "confidence": "High"})
        assert all(ask(connection, {"joints": hand[1].tolist(), "confidence": 0})["filled"])
