"""The round trip through `stgae serve` on loopback, beside that through a bare echo server.

python benchmarks/server.py [--hands 20] [--fps 90] [--seconds 60] [--newcomer]
"""

import argparse
import asyncio
import gc
import re
import subprocess
import sys
import time
from collections import deque

import numpy as np
from websockets.asyncio.client import ClientConnection, connect

from stgae_jax.datasets.generator import generate_hand
from stgae_jax.report.table import format_table

SERVERS = {
    "echo": """
import asyncio
from websockets.asyncio.server import serve
async def echo(connection):
    async for message in connection:
        await connection.send(message)
async def main():
    async with serve(echo, "127.0.0.1", 0, compression=None) as server:
        print(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
        await server.serve_forever()
asyncio.run(main())
""",
    "stgae serve": "from stgae_jax.cli import main; main(['serve', '--port', '0'])",
}


async def play(connection: ClientConnection, frames: list[bytes], due: np.ndarray) -> list[float]:
    """Send each frame when it is due, answered or not. Returns each reply's delay in seconds."""
    sent: deque[float] = deque()

    async def send() -> None:
        for index, moment in enumerate(due):
            await asyncio.sleep(moment - time.perf_counter())
            sent.append(time.perf_counter())
            await connection.send(frames[index % len(frames)])

    sender, delays = asyncio.create_task(send()), []
    async for reply in connection:
        delay = time.perf_counter() - sent.popleft()
        delays.append(delay if len(reply) == len(frames[0]) else np.nan)
        if len(delays) == len(due):
            break
    await sender
    return delays


async def measure(address: str, options: argparse.Namespace) -> dict[str, float]:
    """Stream the hands through one server, and return the lost replies and the delays."""
    rng, count = np.random.default_rng(0), round(options.seconds * options.fps)
    hand = generate_hand(rng, 900, options.fps)
    hand = np.concatenate([hand, hand[::-1]])
    frames = [(x + rng.normal(0, 2, x.shape)).astype("<f4").tobytes() for x in hand]

    async def client(skeleton: str, first: bytes) -> ClientConnection:
        url = f"ws://{address}/v1/stream?skeleton={skeleton}&fps={options.fps}"
        connection = await connect(url, proxy=None)
        await connection.send(first)
        await connection.recv()
        return connection

    clients = [await client("mediapipe21", frames[0]) for _ in range(options.hands)]
    due = time.perf_counter() + 0.5 + np.arange(count) / options.fps
    newcomers = [asyncio.create_task(client("openxr26", bytes(312)))] if options.newcomer else []
    plays = (play(x, frames, due + rng.random() / options.fps) for x in clients)
    delays = 1000 * np.concatenate(await asyncio.gather(*plays))
    for connection in (*clients, *await asyncio.gather(*newcomers)):
        await connection.close()
    lost = count * options.hands - np.isfinite(delays).sum()
    median, rare, worst = np.nanpercentile(delays, [50, 99, 100])
    return {"lost": lost, "median (ms)": median, "99% (ms)": rare, "worst (ms)": worst}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hands", type=int, default=20)
    parser.add_argument("--fps", type=float, default=90)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--newcomer", action="store_true", help="a new skeleton compiles meanwhile")
    options, table = parser.parse_args(), {}
    gc.freeze()  # the client's own pauses would count as delay
    for name, program in SERVERS.items():
        with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as server:
            try:
                address = re.search(r"://([\d.:]+)", server.stdout.readline().decode())[1]
                table[name] = asyncio.run(measure(address, options))
            finally:
                server.terminate()
    print(format_table(table))
