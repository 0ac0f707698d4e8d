"""The site: ``sphinx-build -W docs OUT``. It runs no notebook, and needs no data or network."""

import sys
from dataclasses import replace
from pathlib import Path

from docutils import nodes

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

from sitetools.reference import read_docstring  # noqa: E402
from sitetools.sources import assemble  # noqa: E402

import fdalab  # noqa: E402

project = html_title = "fdalab"
release = fdalab.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"
highlight_language = "none"
mathjax4_config = {"output": {"displayOverflow": "linebreak"}}

add_module_names = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"top_of_page_buttons": []}
html_static_path = [str(DOCS / "sitetools" / "static")]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def leave_formulas_as_written(app, doctree):
    """Sphinx would put a formula of several lines in `split`, which allows it no number."""
    for formula in doctree.findall(nodes.math_block):
        if "\\tag" in (text := formula.astext()):
            formula["no-wrap"] = True
            formula[:] = [nodes.Text(f"\\[{text}\\]")]


def setup(app):
    """Sphinx reads one folder, so gather the pages in one, among its own working files."""
    work = Path(app.doctreedir)
    app.srcdir = assemble(work / "pages")

    def keep_pictures_inside(app):  # MyST-NB would leave them in a folder beside OUT.
        app.env.mystnb_config = replace(app.env.mystnb_config, output_folder=str(work / "outputs"))

    app.connect("builder-inited", keep_pictures_inside, priority=900)
    app.connect("autodoc-process-docstring", read_docstring)
    app.connect("doctree-read", leave_formulas_as_written)
