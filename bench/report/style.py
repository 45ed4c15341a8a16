"""The look that all of robustz's figures share, and how a figure is saved.

A solver keeps its colour and marker in every figure of a report, in Matplotlib and in Plotly.
Figures are made without pyplot, so they need no display and leave no global state.
"""

import base64
import io
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text

from robustz.helpers.files import CREATOR
from robustz.helpers.text import label_order, printable
from robustz.plugins.registry import REFERENCE_SOLVER

# Okabe and Ito's colours. Markers differ too, so that colour is never the only cue.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
_PLOTLY_SYMBOLS = {
    "o": "circle",
    "s": "square",
    "^": "triangle-up",
    "D": "diamond",
    "v": "triangle-down",
    "P": "cross",
    "*": "star",
}
_MARKERS = tuple(_PLOTLY_SYMBOLS)
GREY = "#666666"
_SMALLEST_GAP_SHOWN = 1e-4
# Without a date, the same figure gives the same bytes.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": CREATOR},
    "svg": {"Creator": CREATOR, "Date": None},
    "pdf": {"Creator": CREATOR, "CreationDate": None},
}

Style = dict[str, Any]
"""Keyword arguments of Matplotlib's `plot`."""


@dataclass(frozen=True)
class Picture:
    """A figure with its title and caption."""

    name: str
    """The stem of its files."""
    title: str
    caption: str
    figure: Figure

    def render(self, kind: str) -> bytes:
        """Return the figure as a "png", "svg" or "pdf" file."""
        content = io.BytesIO()
        # As text, letters that Matplotlib's own font lacks are drawn in one of the reader's.
        fonts = "path" if kind != "svg" or _can_draw(self.figure) else "none"
        # Many publishers refuse the Type 3 fonts that a PDF would have otherwise.
        settings: Any = {"svg.hashsalt": "robustz", "svg.fonttype": fonts, "pdf.fonttype": 42}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.figure.savefig(content, format=kind, dpi=130, metadata=_METADATA[kind])
        return content.getvalue()

    @cached_property
    def svg(self) -> bytes:
        """The figure as SVG, which is drawn once for the page and its file."""
        return self.render("svg")

    @property
    def data_url(self) -> str:
        """The figure as an address that holds it whole."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()

    def files(self) -> dict[str, bytes]:
        """Return the figure in each form that is exported, by file name."""
        forms = {"png": self.render("png"), "pdf": self.render("pdf"), "svg": self.svg}
        return {f"{self.name}.{suffix}": content for suffix, content in forms.items()}


def _can_draw(figure: Figure) -> bool:
    """Return whether the font has every letter, and none is written from the right."""
    font = get_font(findfont(FontProperties()))
    letters = {letter for text in figure.findobj(Text) for letter in text.get_text()} - {"\n"}
    return all(
        font.get_char_index(ord(letter)) and unicodedata.bidirectional(letter) not in ("R", "AL")
        for letter in letters
    )


def literal(text: str) -> str:
    """Escape text, so that Matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def solver_styles(solvers: Iterable[str]) -> dict[str, Style]:
    """Return each solver's style: the reference solver in black, and then the rest by name."""
    names = set(solvers)
    styles: dict[str, Style] = {}
    if REFERENCE_SOLVER in names:
        styles[REFERENCE_SOLVER] = {"color": "black", "marker": "."}
    others = sorted(names - {REFERENCE_SOLVER}, key=label_order)
    for name, colour, marker in zip(others, cycle(_COLOURS), cycle(_MARKERS)):
        styles[name] = {"color": colour, "marker": marker}
    return styles


def web_style(style: Style) -> dict[str, str]:
    """Return a solver's style in Plotly's terms."""
    return {"colour": style["color"], "symbol": _PLOTLY_SYMBOLS.get(style["marker"], "circle-open")}


def panels(count: int, height: float = 3.9, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its axes, each with a light grid."""
    figure = Figure(figsize=(max(8.0, 4.2 * count / rows), height), layout="constrained")
    axes = [figure.add_subplot(rows, count // rows, position + 1) for position in range(count)]
    for each in axes:
        each.grid(color="#E5E5E5", linewidth=0.6)
        each.set_axisbelow(True)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def gap_axis(axes: Axes, top: float, beyond: Sequence[tuple[float, str]] = ()) -> float:
    """Make the vertical axis show gaps from 0 to ``top`` by decades, and return its lower limit.

    ``beyond`` has further heights to mark, each with its label.
    """
    axes.set_yscale("symlog", linthresh=_SMALLEST_GAP_SHOWN, linscale=0.7)
    decades = [0, *10.0 ** np.arange(np.log10(_SMALLEST_GAP_SHOWN), np.log10(top) + 0.5)]
    ticks = [*((gap, f"{100 * gap:g}%") for gap in decades), *beyond]
    axes.set_yticks([height for height, _ in ticks], [label for _, label in ticks])
    return -_SMALLEST_GAP_SHOWN / 3


def add_legend(
    figure: Figure, styles: dict[str, Style], keys: Sequence[tuple[str, Style]] = ()
) -> None:
    """Put a legend below the figure: the ``styles`` by name, and then the ``keys`` in grey."""
    entries = [*styles.items(), *((label, {"color": GREY} | style) for label, style in keys)]
    handles = [Line2D([], [], markersize=5, **style) for _, style in entries]
    longest = max((len(label) for label, _ in entries), default=1)
    entry_inches = 0.6 + 0.075 * longest
    columns = max(1, min(len(entries), int(figure.get_figwidth() / entry_inches)))
    # Matplotlib would hide a label that starts with an underscore.
    labels = [f" {literal(label)}" for label, _ in entries]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) // columns))
