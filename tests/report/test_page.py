"""The report, in a real Chromium."""

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.report.page import write_report

MARKUP = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def page(tmp_path_factory, hand, browser):
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    joints = np.concatenate([hand + rng.normal(0, 2, hand.shape), np.full((300, 1, 3), np.nan)], 1)
    joints[30:55, 8] = np.nan
    names = [*sj.Skeleton.named("mediapipe21").names, MARKUP]
    np.savez(folder / "in.npz", joints=joints, joint_names=names, fps=30, unit="mm")
    before = sj.read(folder / "in.npz")
    write_report(folder / "page.html", MARKUP, before, *sj.denoise_recording(before))

    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: request.is_navigation_request() or problems.append(request))
    page.goto((folder / "page.html").as_uri())
    yield page
    assert not problems


def picture(page, name):
    return page.locator(f"#{name}").evaluate("canvas => canvas.toDataURL()")


def test_the_table_shows_less_jitter_and_steadier_bones(page):
    name, *changes = page.locator("#summary tr").first.locator("td").all_inner_texts()[:3]
    assert name == "hand"
    for change in changes:
        before, after = map(float, change.strip(" m%").split(" → "))
        assert after < before / 2


def test_scrubbing_turning_and_playing_change_the_view(page):
    pictures = {picture(page, "before"), picture(page, "after")}
    page.locator("#frame").fill("120")
    assert page.inner_text("#moment") == "frame 120, 4.00 s"
    pictures.add(picture(page, "after"))
    page.locator("#before").drag_to(page.locator("#after"))
    assert len(pictures | {picture(page, "after")}) == 4
    page.click("#play")
    page.locator("#moment").filter(has_not_text="frame 120").wait_for()
    page.click("#play")


def test_filled_spans_are_marked_for_the_chosen_joint(page):
    def is_marked(joint):
        page.select_option("#joint", joint)
        return page.locator("#curves").evaluate(
            """canvas => canvas.getContext("2d").getImageData(0, 1, canvas.width, 1).data
                .join().includes("205,235,211")"""
        )

    page.locator("#frame").fill("0")
    assert is_marked("index_tip")
    assert not is_marked("wrist")


def test_names_stay_text_and_an_unseen_part_is_drawn(page):
    page.select_option("#part", "other points")
    assert page.inner_text("h1") == page.inner_text("#joint option") == MARKUP
    assert page.locator("img").count() == 0
    page.select_option("#part", "hand")
