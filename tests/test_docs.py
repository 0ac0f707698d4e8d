"""Run the ```python blocks of each page of the manual, in order. ```py blocks are not run."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "notebooks" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^( *)```python\n(.*?)^ *```", re.S | re.M)


def blocks(page):
    """Each block's code, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(2)) + re.sub(f"(?m)^{found[1]}", "", found[2])
        for found in BLOCK.finditer(text)
    ]


def pages():
    for page in PAGES:
        if code := blocks(page):
            marks = [pytest.mark.real_data] if "datasets" in "".join(code) else []
            yield pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


@pytest.mark.filterwarnings("ignore:Using NHANES", "ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", list(pages()))
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in blocks(page):
        exec(compile(code, str(page), "exec"), names)


def test_only_python_blocks_are_found_and_their_lines_are_the_pages(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 1\n```\n```py\nb\n```\n- Then\n  ```python\n  c = a\n  ```\n")
    assert blocks(page) == ["\na = 1\n", "\n" * 8 + "c = a\n"]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
