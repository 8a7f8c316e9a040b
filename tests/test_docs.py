"""Every example in the README and the docs runs: `python` blocks as code, `pycon` as doctests."""

import doctest
import re

import pytest

from benchmarks import picture
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.costly
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    scope = {"__name__": "__docs__"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        else:
            examples = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), 0)
            examples.globs = scope
            assert not runner.run(examples, clear_globs=False).failed


def test_the_architecture_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    files = [*(ROOT / "kalfold").rglob("*"), *(ROOT / "tests").rglob("*"), *ROOT.glob("scripts/*")]
    paths = " ".join(f"{path.as_posix()}{'/' * path.is_dir()}" for path in files)
    assert {name for name in named if f"/{name}" not in paths} == {"nist/", "gps/", "imu/"}


def test_the_picture_and_the_readme_have_the_speed_pages_ratios():
    assert picture.PICTURE.read_text("utf-8") == picture.drawn()
    headlines = re.findall(r"\| ([\w-]+) \| ([\d.]+×) \|", PAGES[0].read_text("utf-8"))
    assert headlines
    assert set(headlines) <= {(peer, ratio) for (_, peer), ratio in picture.ratios().items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
