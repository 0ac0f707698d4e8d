"""Check the links, the alt text and the search index of a built site.

python .ci/check_site.py OUT
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup

ROOT = Path(__file__).resolve().parents[1]


def problems(site: Path) -> Iterator[str]:
    paths = [
        path for path in site.rglob("*.html") if path.relative_to(site).parts[0][0] not in "._"
    ]
    pages = {path: BeautifulSoup(path.read_bytes(), "html.parser") for path in paths}
    anchors = {path: {tag["id"] for tag in page.select("[id]")} for path, page in pages.items()}
    for path, page in pages.items():
        name = path.relative_to(site)
        for tag in page.select("article a[href], article img"):
            link = urlsplit(tag.get("href") or tag["src"])
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            anchor = unquote(link.fragment)
            absent = not target.exists() or (anchor and anchor not in anchors.get(target, [anchor]))
            if absent and not link.scheme:
                yield f"{name}: there is no {link.geturl()}"
            if tag.name == "img" and tag.get("alt", "") in ("", tag["src"]):
                yield f"{name}: {tag['src']} has no alt text"
    index = (site / "searchindex.js").read_text(encoding="utf-8")
    for folder in ("notebooks", "reproduce"):
        for notebook in (ROOT / folder).glob("*.ipynb"):
            if f'"{folder}/{notebook.stem}"' not in index:
                yield f"The search does not cover {folder}/{notebook.name}"


if __name__ == "__main__":
    found = list(problems(Path(sys.argv[1]).resolve()))
    print(*found or ["The site's links, pictures and search index are in order."], sep="\n")
    sys.exit(bool(found))
