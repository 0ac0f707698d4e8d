"""A stored notebook, as the site shows it."""

import re

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

ALT_TEXT = re.compile(r"^ *# Alt text:(.*(?:\n *#.*)*)\n?", re.M)
SLIDER = """\
```{note}
This cell makes a slider, which needs Python running. Open the lesson in Jupyter to move it.
```"""


def picture(output: NotebookNode) -> str | None:
    return output.get("data", {}).get("image/png")


def for_the_site(text: str, name: str) -> NotebookNode:
    """Figures get alt text, sliders a note, and a reproduction's code is folded away."""
    notebook, cells, heading = nbformat.reads(text, 4), [], ""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cells.append(cell)
        tags = cell.metadata.setdefault("tags", [])
        if cell.cell_type == "markdown":
            heading = [heading, *re.findall(r"(?m)^#+ (.*)", cell.source)][-1]
        elif "slider" in tags:
            cell.outputs = []
            cells.append(new_markdown_cell(SLIDER))
        elif cell.cell_type == "code":
            if name.startswith("reproduce/"):
                tags.append("hide-input")
            cells += _one_picture_a_cell(cell, f"A figure of the section: {heading}")
    notebook.cells = cells
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return notebook


def _one_picture_a_cell(cell: NotebookNode, otherwise: str) -> list[NotebookNode]:
    """MyST-NB takes alt text from the cell. So return a further cell for each further picture."""
    if comment := ALT_TEXT.search(cell.source):
        otherwise = " ".join(re.sub(r"\n *#", " ", comment[1]).split())
        cell.source = ALT_TEXT.sub("", cell.source).strip("\n")
    outputs, cell.outputs, parts = cell.outputs, [], [cell]
    for output in outputs:
        if picture(output):
            if "mystnb" in parts[-1].metadata:
                parts.append(new_code_cell(metadata={"tags": ["remove-input"]}))
            caption = output.metadata.get("fdalab", {}).get("caption")
            parts[-1].metadata["mystnb"] = {"image": {"alt": caption or otherwise}}
        parts[-1].outputs.append(output)
    return parts[1:]
