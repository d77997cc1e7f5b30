"""The handwriting page, in a real Chromium."""

import base64
import io
import os
import re

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

PATIENCE = 90_000  # ms


@pytest.fixture
def page(browser, address):
    page, problems = browser.new_page(viewport={"width": 900, "height": 500}), []
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: address in request.url or problems.append(request.url))
    yield page
    page.close()
    assert not problems


def wait_for_status(page, pattern):
    expect(page.locator("#status")).to_have_text(re.compile(pattern), timeout=PATIENCE)


def wait_for_ink(page, condition):
    """`condition` is JavaScript about the strokes `raw` and `clean`, which are returned in mm."""
    both = page.evaluate(f"""async () => {{
        const app = await import("/main.js");
        for (const end = Date.now() + {PATIENCE}; Date.now() < end; ) {{
            const [raw, clean] = [app.raw.strokes, app.clean.strokes];
            if ({condition}) return [raw, clean];
            await new Promise(resolve => setTimeout(resolve, 30));
        }}
    }}""")
    return ([1000 * np.array(stroke) for stroke in strokes] for strokes in both)


def wobble(stroke):
    """How far the first stroke of the word, a straight line, strays sideways."""
    x, y = stroke[15:-15].T[:2]
    return np.std(x - np.polyval(np.polyfit(y, x, 1), y))


def test_the_cleaned_word_is_steadier_unless_tremor_is_kept(page, address):
    page.goto(f"http://{address}/")
    wait_for_status(page, r"Delay \d+ ms, of which 33 ms")
    raw, clean = wait_for_ink(page, "clean.length >= 2")
    assert wobble(clean[0]) < 0.5 * wobble(raw[0])
    assert np.ptp(clean[0][:, 1]) == pytest.approx(110, abs=10)

    page.uncheck("#tremor")
    page.locator("#lookahead").fill("0")
    wait_for_status(page, "of which 0 ms")
    page.select_option("#source", "pointer")
    page.select_option("#source", "writer")
    raw, clean = wait_for_ink(page, "clean.length >= 2")
    assert wobble(clean[0]) > 0.7 * wobble(raw[0])


def test_the_pointer_writes_while_it_is_pressed(page, address):
    page.goto(f"http://{address}/")
    page.select_option("#source", "pointer")
    wait_for_status(page, "Delay")
    page.hover("#raw")
    page.mouse.down()
    wait_for_ink(page, "clean.length")
    page.hover("#raw", position={"x": 400, "y": 30})
    _, clean = wait_for_ink(page, "clean.at(-1).at(-1)[0] > 0.18")
    assert clean[-1][-1, 1] > 80
    page.mouse.up()
    page.wait_for_timeout(1000)
    page.click("#clear")
    wait_for_ink(page, "!raw.length && !clean.length")
    expect(page.locator("#headset")).to_be_hidden()


def test_an_emulated_headset_writes_and_pokes_the_panel(page, address, root, tmp_path):
    emulator = root / ".venv/node_modules/iwer/build/iwer.min.js"
    if not emulator.exists() and not os.environ.get("CI"):
        pytest.skip("needs iwer, which `make test` installs with npm")
    page.add_init_script(f"""{emulator.read_text()};
        window.device = new IWER.XRDevice(IWER.metaQuest3);
        device.installRuntime({{ forceInstall: true }});
        device.primaryInputMode = "hand";
        window.hand = device.hands.right;
        hand.position.set(0.1, 1.45, -0.35);""")
    page.goto(f"http://{address}/")
    page.click("#headset")
    expect(page.locator("#hint")).to_contain_text("Pinch to write", timeout=PATIENCE)
    wait_for_status(page, "Delay .* 22 ms")

    page.evaluate("hand.updatePinchValue(1)")
    wait_for_ink(page, "clean.length")
    page.evaluate("""async () => {
        for (let step = 0; step < 30; step++) {
            hand.position.x += 0.004;
            await new Promise(resolve => device.activeSession.requestAnimationFrame(resolve));
        }
    }""")
    raw, clean = wait_for_ink(page, "clean.at(-1).at(-1)[0] - clean.at(-1)[0][0] > 0.11")
    assert np.linalg.norm(clean[-1][-1] - raw[-1][-1]) < 20

    picture = page.evaluate("""() => new Promise(resolve => {
        const session = device.activeSession, { canvas } = session.renderState.baseLayer.context;
        session.requestAnimationFrame(() => resolve(canvas.toDataURL()));
    })""")
    (tmp_path / "headset.png").write_bytes(png := base64.b64decode(picture.split(",")[1]))
    pixels = imread(io.BytesIO(png))[..., :3]
    orange, blue = (
        np.nonzero(np.abs(pixels - colour).max(-1) < 0.02)[1]
        for colour in ([0.95, 0.55, 0.15], [0.3, 0.62, 1])
    )
    assert orange.mean() < blue.mean()

    page.evaluate("""async () => {
        const tip = (await import("/main.js")).raw.hand.slice(27, 30);
        [..."xyz"].forEach((axis, i) => hand.position[axis] += [-0.15, 0.12, -0.45][i] - tip[i]);
    }""")
    expect(page.locator("#tremor")).not_to_be_checked(timeout=PATIENCE)
    page.evaluate("device.activeSession.end()")
    expect(page.locator("#hint")).to_contain_text("simulated", timeout=PATIENCE)
