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


@pytest.fixture(scope="module")
def eventful(tmp_path_factory, hand, browser):
    """The page of a file that starts at frame 10 and at 5 s, with events at known rows."""
    folder, rng = tmp_path_factory.mktemp("events"), np.random.default_rng(0)
    joints = hand + rng.normal(0, 1, hand.shape)
    joints[50, 12] += [0, 90, 0]
    joints[80:83, 4] = np.nan
    joints[130:133] += 900
    joints[200:] += 600
    times = 5 + np.arange(300) / 30 + 0.2 * (np.arange(300) > 270)
    names = [f"{name}_{axis}" for name in sj.Skeleton.named("mediapipe21").names for axis in "xyz"]
    table = np.c_[10 + np.arange(300), times, joints.reshape(300, -1)]
    header = ",".join(["frame", "time", *names])
    np.savetxt(folder / "in.csv", table, "%.4f", ",", header=header, comments="")
    before = sj.read(folder / "in.csv")
    write_report(folder / "page.html", "in.csv", before, *sj.denoise_recording(before))
    page = browser.new_page()
    page.goto((folder / "page.html").as_uri())
    return page


def test_frames_and_times_are_the_files_own(eventful):
    for row, moment in ((0, "frame 10, 5.00 s"), (299, "frame 309, 15.17 s")):
        eventful.locator("#frame").fill(str(row))
        assert eventful.inner_text("#moment") == moment


def test_rare_events_are_counted_and_marked_on_the_time_line(eventful):
    cells = eventful.locator("#summary td").all_inner_texts()
    assert cells[5:] == ["3", "0", "0", "3", "1"]
    titles = [mark.get_attribute("title") for mark in eventful.locator("#timeline a").all()]
    assert [title for title in titles if not title.startswith("replaced")] == [
        "filled: frame 90, 7.67 s to frame 92, 7.73 s",
        "dropped: frame 140, 9.33 s to frame 142, 9.40 s",
        "cut: frame 210, 11.67 s",
    ]
    line, cut = (eventful.locator(x).bounding_box() for x in ("#timeline", "[title^=cut]"))
    assert abs((cut["x"] - line["x"]) / line["width"] - 200 / 300) < 0.003
    eventful.click("[title^=filled]")
    eventful.locator("#moment").filter(has_text="frame 90").wait_for()
    assert eventful.input_value("#joint") == "thumb_tip"


def test_the_largest_changes_lead_to_their_moment_and_joint(eventful):
    first, second = eventful.locator("#changes li").all_inner_texts()[:2]
    assert first.startswith("frame 14") and first.endswith("(dropped)")
    assert second.startswith("frame 60, 6.67 s: middle_tip, by ") and second.endswith("(replaced)")
    for _ in range(2):  # the second time, the address is the same already
        eventful.locator("#frame").fill("0")
        eventful.locator("#changes a").nth(1).click()
        eventful.locator("#moment").filter(has_text="frame 60, 6.67 s").wait_for()
        assert eventful.input_value("#joint") == "middle_tip"
