"""Gather the site's pages. They are written for a code host, so their links are translated."""

import fnmatch
import json
import posixpath
import re
from pathlib import Path

from sitetools import gallery, notebooks, reference

ROOT = Path(__file__).resolve().parents[2]
PAGES = (
    *("README.md", "docs/**/*.md", "notebooks/*.md"),
    *("notebooks/*.ipynb", "reproduce/*.ipynb", "simulations/*.ipynb"),
)
# The sidebar. A page goes where it first matches, and "*" takes the rest of the manual.
SECTIONS = {
    "Start": ["choosing", "your-data", "recipes", "comparing", "power", "coming-from-*", "gallery"],
    "The course": ["notebooks/index", "notebooks/[0-9]*", "notebooks/*"],
    "Methods": ["methods/*"],
    "The five papers": ["reproductions", "differences", "papers/*"],
    "Their reproductions": ["reproduce/*", "simulations/index"],
    "Reference": ["interface", "api/index", "*"],
}
# Code is matched too, so that what looks like a link inside it is left alone.
LINK = re.compile(
    r"```.*?```|`[^`\n]*`|\[(?P<text>(?:[^][]|\[[^][]*\])*)\]\((?P<target>[^)\s]+)\)", re.S
)


def site_name(name: str) -> str:
    """Where a file of the repository stands among the pages."""
    return name.removeprefix("docs/").replace("README.md", "index.md")


class Pages:
    """The content of each file that Sphinx will read, by its name."""

    def __init__(self) -> None:
        self.names = [p.relative_to(ROOT).as_posix() for g in PAGES for p in sorted(ROOT.glob(g))]
        self.files: dict[str, str | bytes] = {}

    def with_links(self, text: str, page: str) -> str:
        """Point ``page``'s links into the site. A file that is no page becomes a download."""

        def translate(link: re.Match) -> str:
            if not link["target"] or re.match(r"#|\w+:", link["target"]):
                return link[0]
            path, mark, anchor = link["target"].partition("#")
            name = posixpath.normpath(posixpath.join(posixpath.dirname(page), path))
            if (ROOT / name).is_dir():
                name += "/README.md"
                if name not in self.names:
                    return link["text"]
            if name not in self.names and (ROOT / name).is_file():
                content, name = (ROOT / name).read_bytes(), f"files/{name}"
                self.files[name], mark, anchor = content, "", ""
            target = posixpath.relpath(site_name(name), posixpath.dirname(site_name(page)) or ".")
            return f"[{self.with_links(link['text'], page)}]({target}{mark}{anchor})"

        return LINK.sub(translate, text)

    def contents(self) -> str:
        """The sidebar. Notebooks go by name, and other pages as the manual lists them."""
        lists = f"{self.files['index.md']}{self.files['choosing.md']}"
        pages = [n for n in self.files if n.endswith((".md", ".ipynb"))]
        pages.sort(key=lambda n: (0 if n.endswith(".ipynb") else (lists + n).index(n), n))
        left = [name.rpartition(".")[0] for name in pages if name != "index.md"]
        left = [n for n in left if not re.match(r"files/|(api|simulations)/(?!index)", n)]
        text = ""
        for caption, patterns in SECTIONS.items():
            chosen = list(dict.fromkeys(n for p in patterns for n in fnmatch.filter(left, p)))
            left = [name for name in left if name not in chosen]
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n"
            text += "\n".join(chosen) + "\n```\n"
        return text


SIMULATIONS = """\
# Simulation notebooks

Each is shown at its default parameters. [A sweep](../sweeps.md) runs one over many scenarios.

```{toctree}
:glob:
:maxdepth: 1

*
```
"""


def assemble(folder: Path) -> Path:
    pages, shown = Pages(), {}
    for name in pages.names:
        text = (ROOT / name).read_text(encoding="utf-8")
        if name.endswith(".md"):
            pages.files[site_name(name)] = pages.with_links(text, name)
            continue
        notebook = shown[name] = notebooks.for_the_site(text, name)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                cell.source = pages.with_links(cell.source, name)
        pages.files[name] = json.dumps(notebook)
    pages.files |= gallery.files(pages.files, shown) | reference.files(pages.files)
    pages.files["simulations/index.md"] = SIMULATIONS
    pages.files["index.md"] = f"{pages.files['index.md']}{pages.contents()}"
    _write(folder, pages.files)
    return folder


def _write(folder: Path, files: dict[str, str | bytes]) -> None:
    """Touch only what has changed, so that Sphinx rebuilds only that."""
    for path in list(folder.rglob("*")):
        if path.is_file() and path.relative_to(folder).as_posix() not in files:
            path.unlink()
    for name, content in files.items():
        path, data = folder / name, content.encode() if isinstance(content, str) else content
        if not path.exists() or path.read_bytes() != data:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
