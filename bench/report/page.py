"""A page of tables and figures, as self-contained HTML with exports beside it."""

import base64
import gzip
import hashlib
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from robustz.helpers.escaping import markdown
from robustz.helpers.files import strict_json, write_atomically
from robustz.helpers.outputs import PAGE, not_ours, write_output
from robustz.report.sheet import Sheet
from robustz.report.style import Picture

TABLES, FIGURES = "tables", "figures"


class Packed(NamedTuple):
    """The library and the data are gzip in base64, in which no text can end a tag."""

    library: str
    data: str
    script: str
    policy: str
    """Lets the browser run these two scripts, and no other."""


def pack(script_name: str, data: dict[str, Any]) -> Packed:
    files = (Path(__file__).with_name(name) for name in ("controls.js", script_name))
    script = "\n".join(file.read_text(encoding="utf-8") for file in files)
    library, library_source = _plotly()
    policy = f"script-src {library_source} {_source_of(script)};"
    return Packed(library, _squeezed(strict_json(data, indent=None)), script, policy)


@cache
def _plotly() -> tuple[str, str]:
    from plotly.offline import get_plotlyjs

    library = get_plotlyjs()
    return _squeezed(library), _source_of(library)


def _squeezed(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def _source_of(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


@dataclass(frozen=True)
class Prose:
    name: str
    title: str
    paragraphs: Sequence[str] = ()
    points: Sequence[str] = ()
    code: str = ""

    def markdown(self) -> str:
        points = "\n".join(f"- {markdown(point)}" for point in self.points)
        parts = [f"## {markdown(self.title)}", *map(markdown, self.paragraphs), points]
        return "\n\n".join(filter(None, [*parts, textwrap.indent(self.code, "    ")])) + "\n"


@dataclass(frozen=True)
class Chart:
    """A place that the page's script draws in. The other forms leave it out."""

    name: str
    title: str
    caption: str


Section = Sheet | Picture | Prose | Chart


@dataclass(frozen=True)
class App:
    script: str
    """A file beside this one."""
    data: dict[str, Any]
    controls_before: str = "leaderboard"
    """The section above which its filters stand."""


@dataclass(frozen=True)
class Page:
    title: str
    summary: str
    sections: Sequence[Section]
    alerts: Sequence[str] = ()
    app: App | None = None
    appendix: Sequence[Sheet] = ()
    """Tables that are exported, but too long to be shown."""

    def html(self) -> str:
        source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
        templates = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        templates.tests["chart"] = lambda section: isinstance(section, Chart)
        packed = self.app and pack(self.app.script, self.app.data)
        return templates.from_string(source).render(page=self, packed=packed)

    def markdown(self) -> str:
        parts = [f"# {markdown(self.title)}\n", f"{markdown(self.summary)}\n"]
        parts += [f"> **{markdown(alert)}**\n" for alert in self.alerts]
        for section in self.sections:
            if isinstance(section, Sheet | Prose):
                parts.append(section.markdown())
            elif isinstance(section, Picture):
                title, image = markdown(section.title), f"{FIGURES}/{section.name}.png"
                parts.append(f"## {title}\n\n![{title}]({image})\n\n{markdown(section.caption)}\n")
        return "\n".join(parts)

    def save(self, path: Path) -> None:
        write_output(path, self.html(), PAGE)

    def export(self, folder: Path, stem: str, is_own_folder: bool = False) -> Path:
        """Write every form, and return the HTML file.

        Tables and figures bear no signature. They are robustz's to replace if the page beside them
        is, or the whole folder. So the page is written first, and a cut-off export can be repeated.
        """
        page, files = folder / f"{stem}.html", {folder / f"{stem}.md": self.markdown().encode()}
        for section in (*self.sections, *self.appendix):
            if isinstance(section, Sheet | Picture):
                subfolder = folder / (TABLES if isinstance(section, Sheet) else FIGURES)
                files |= {subfolder / name: content for name, content in section.files().items()}
        if not (is_own_folder or (page.exists() and page.stat().st_size)):
            for path, content in files.items():
                if path.exists() and not (path.is_file() and path.read_bytes() == content):
                    raise not_ours(path)
        self.save(page)
        for path, content in files.items():
            write_atomically(path, content)
        return page
