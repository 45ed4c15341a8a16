"""Sphinx's settings. The sources are the whole repository, so that links work on both."""

import posixpath
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import robustz

project, release = "robustz", robustz.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "results/reference/**.md"]
myst_heading_anchors = 3
smartquotes = False  # it would turn a flag's two hyphens into a dash
default_role = "py:obj"
autodoc_member_order, autodoc_typehints = "bysource", "none"
python_maximum_signature_line_length = 88
napoleon_use_ivar = True
html_theme, html_title = "furo", f"robustz {release}"
html_static_path, html_css_files = ["static"], ["wide.css"]
html_show_copyright = html_show_sourcelink = False

_CONTENTS = "docs/README"


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the manual's own list of contents, which is plain Markdown."""
    if page == root_doc:
        contents = Path(app.srcdir, f"{_CONTENTS}.md").read_text(encoding="utf-8")
        for heading, links in re.findall(r"^## (.*)\n([^#]*)", contents, re.MULTILINE):
            pages = (
                posixpath.normpath(f"docs/{each}") for each in re.findall(r"\]\((.*?)\)", links)
            )
            lines = ["```{toctree}", f":caption: {heading}", ":hidden:", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"
    elif page == _CONTENTS or page.startswith("results/"):
        # A benchmark's figures begin with a lesser heading, which becomes their title.
        source[0] = "---\norphan: true\n---\n# " + source[0].lstrip("# ")


def _add_front_page(app: Sphinx, failure: Exception | None) -> None:
    if not failure:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_front_page)
