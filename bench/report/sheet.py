"""A table of results, and its forms for the terminal, Markdown, LaTeX and CSV."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from robustz.helpers.escaping import csv_text, latex, markdown, printable
from robustz.helpers.files import write_atomically

Cell = str | int | float | None


class Column(NamedTuple):
    title: str
    format: str = ""
    """For numbers, which align to the right. Text has none."""


@dataclass(frozen=True)
class Sheet:
    name: str
    """The stem of its files."""
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    @property
    def texts(self) -> list[list[str]]:
        return [
            [show(cell, c.format) for cell, c in zip(row, self.columns, strict=True)]
            for row in self.rows
        ]

    def terminal(self) -> str:
        lines = [[column.title for column in self.columns], *self.texts]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligns = [">" if column.format else "<" for column in self.columns]
        body = ("  ".join(map("{:{}{}}".format, line, aligns, widths)).rstrip() for line in lines)
        return (
            "\n".join([printable(self.title), *body, *textwrap.wrap(printable(self.note), 100)])
            + "\n"
        )

    def markdown(self) -> str:
        header = [markdown(column.title) for column in self.columns]
        rule = ["---:" if column.format else "---" for column in self.columns]
        lines = [header, rule, *([markdown(text) for text in row] for row in self.texts)]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return (
            "\n\n".join(filter(None, [f"## {markdown(self.title)}", table, markdown(self.note)]))
            + "\n"
        )

    def latex(self) -> str:
        header, *body = (
            " & ".join(map(latex, line)) + r" \\"
            for line in [[c.title for c in self.columns], *self.texts]
        )
        aligns = "".join("r" if column.format else "l" for column in self.columns)
        lines = [
            r"% Needs \usepackage{booktabs,graphicx} and \usepackage[T1]{fontenc}.",
            r"\begin{table}\centering",
            rf"\caption{{{latex(self.title)}. {latex(self.note)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{aligns}}}",
            *[r"\toprule", header, r"\midrule", *body, r"\bottomrule"],
            r"\end{tabular}}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def csv(self) -> str:
        rows = ([None if _is_absent(cell) else cell for cell in row] for row in self.rows)
        return csv_text([[column.title for column in self.columns], *rows])

    def export(self, folder: Path) -> None:
        for suffix, text in (("md", self.markdown()), ("tex", self.latex()), ("csv", self.csv())):
            write_atomically(folder / f"{self.name}.{suffix}", text)


def show(cell: Cell, number_format: str = "") -> str:
    if _is_absent(cell):
        return "–"
    if isinstance(cell, float) and math.isinf(cell):
        return "∞" if cell > 0 else "−∞"
    return printable(cell) if isinstance(cell, str) else format(cell, number_format)


def _is_absent(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))
