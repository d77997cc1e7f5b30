import doctest
import re

import pytest


@pytest.mark.parametrize("page", ["python.md", "live.md"])
def test_the_examples_run(page, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testfile(str(root / "docs" / page), module_relative=False)
    assert results.attempted
    assert not results.failed


def test_links_lead_to_files_and_headings(root):
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w/.]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
