"""The gallery: one figure of each method, lesson and reproduction, linked to its page."""

import posixpath
import re
from base64 import b64decode
from collections.abc import Mapping

from nbformat import NotebookNode

from sitetools.notebooks import picture

TITLE = re.compile(r"(?m)^# (.*)")
FIGURE = re.compile(r"!\[((?:[^][]|\[[^][]*\])*)\]\(([^)\s]+)\)")


def _card(page: str, title: str, image: str, alt: str) -> str:
    return f"- [![{' '.join(alt.split())}]({image}) {title}]({page})\n"


def _title(notebook: NotebookNode) -> str:
    return next(found[1] for c in notebook.cells if (found := TITLE.search(c.source)))


def files(
    pages: Mapping[str, str | bytes], notebooks: Mapping[str, NotebookNode]
) -> dict[str, str | bytes]:
    made: dict[str, str | bytes] = {}
    cards = {"methods": "", "notebooks": "", "reproduce": ""}
    for name, text in pages.items():
        if name.startswith("methods/") and (figure := FIGURE.search(str(text))):
            image = posixpath.normpath(f"methods/{figure[2]}")
            cards["methods"] += _card(name, TITLE.findall(str(text))[0], image, figure[1])
    for name, notebook in notebooks.items():
        folder = posixpath.dirname(name)
        drawn = [cell for cell in notebook.cells if any(map(picture, cell.get("outputs", [])))]
        if drawn and folder in cards:
            cell = max(drawn, key=lambda cell: "gallery" in cell.metadata.tags)  # Or the first.
            image = f"files/gallery/{posixpath.basename(name).removesuffix('ipynb')}png"
            made[image] = b64decode(next(filter(None, map(picture, cell.outputs))))
            alt = re.sub(r"[][]", r"\\\g<0>", cell.metadata.mystnb.image.alt)
            cards[folder] += _card(name, _title(notebook), image, alt)
    text = "# Gallery\n\nEach figure leads to the page that explains it.\n"
    for heading, listed in zip(
        ("Methods", "Lessons", "Reproductions"), cards.values(), strict=True
    ):
        text += f"\n## {heading}\n\n```{{container}} gallery\n{listed}```\n" if listed else ""
    return made | {"gallery.md": text}
