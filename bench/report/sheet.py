"""A table of results, and its forms for the terminal, Markdown, LaTeX and CSV."""

import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from robustz.helpers.escaping import csv_text, latex, markdown, printable

Cell = str | int | float | None
BY_ROW = "by row"
"""The format of a column whose numbers take that of their row."""
_ROWS_ON_A_PAGE = 40
# LaTeX's default line takes so many at about two thirds of their size.
_CHARACTERS_ON_A_LINE = 110


class Column(NamedTuple):
    title: str
    format: str = ""
    """For numbers, which align to the right. Text has none."""
    group: str = ""
    """A heading that neighbouring columns share."""

    @property
    def name(self) -> str:
        return f"{self.group}: {self.title}" if self.group else self.title


@dataclass(frozen=True)
class Sheet:
    name: str
    """The stem of its files."""
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    bold: Collection[tuple[int, int]] = ()
    """Cells, by row and column."""
    stub: int = 0
    """How many leading columns name a row. Given that, LaTeX folds a wide table into bands."""
    row_formats: Sequence[str] = ()

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Each shared heading with its number of columns; none if no column has one."""
        headings = [column.group for column in self.columns]
        return [(group, len(list(own))) for group, own in groupby(headings) if any(headings)]

    @property
    def texts(self) -> list[list[str]]:
        return [
            [
                show(cell, self.row_formats[line] if c.format == BY_ROW else c.format)
                for cell, c in zip(row, self.columns, strict=True)
            ]
            for line, row in enumerate(self.rows)
        ]

    def terminal(self) -> str:
        lines = [[column.name for column in self.columns], *self.texts]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligns = [">" if column.format else "<" for column in self.columns]
        body = ("  ".join(map("{:{}{}}".format, line, aligns, widths)).rstrip() for line in lines)
        return (
            "\n".join([printable(self.title), *body, *textwrap.wrap(printable(self.note), 100)])
            + "\n"
        )

    def markdown(self) -> str:
        header = [markdown(column.name) for column in self.columns]
        rule = ["---:" if column.format else "---" for column in self.columns]
        lines = [header, rule, *self._escaped(markdown, "**{}**")]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return (
            "\n\n".join(filter(None, [f"## {markdown(self.title)}", table, markdown(self.note)]))
            + "\n"
        )

    def latex(self) -> str:
        """A float cannot break, so a long table becomes several."""
        bands = [(band, band._latex_cells()) for band in self._bands()]
        most = max(1, _ROWS_ON_A_PAGE // len(bands))
        lines = [r"% Needs \usepackage{booktabs,graphicx} and \usepackage[T1]{fontenc}."]
        for first in range(0, max(len(self.rows), 1), most):
            caption = f"{self.title}, continued." if first else f"{self.title}. {self.note}"
            tabulars = [band._tabular(cells[first : first + most]) for band, cells in bands]
            lines += _latex_float(caption, tabulars)
        return "\n".join(lines) + "\n"

    def csv(self) -> str:
        rows = ([None if _is_absent(cell) else cell for cell in row] for row in self.rows)
        return csv_text([[column.name for column in self.columns], *rows])

    def files(self) -> dict[str, bytes]:
        """Return the table in each form that is exported, by file name."""
        forms = {"md": self.markdown(), "tex": self.latex(), "csv": self.csv()}
        return {f"{self.name}.{suffix}": text.encode() for suffix, text in forms.items()}

    def _escaped(self, escape: Callable[[str], str], in_bold: str) -> list[list[str]]:
        cells = [list(map(escape, row)) for row in self.texts]
        for row, column in self.bold:
            cells[row][column] = in_bold.format(cells[row][column])
        return cells

    def _bands(self) -> list["Sheet"]:
        """The table folded to a page's width. Each band repeats the stub, and splits no group."""
        if not self.stub:
            return [self]
        lines = [[column.title for column in self.columns], *self.texts]
        widths = [max(map(len, cells)) + 2 for cells in zip(*lines, strict=True)]
        stub, rest = list(range(self.stub)), range(self.stub, len(self.columns))
        bands: list[list[int]] = []
        for _, group in groupby(rest, lambda k: self.columns[k].group or k):
            places = list(group)
            is_widow = places == [rest[-1]]
            if not bands or (
                not is_widow and sum(widths[k] for k in bands[-1] + places) > _CHARACTERS_ON_A_LINE
            ):
                bands.append(stub.copy())
            bands[-1] += places
        return [self._only(places) for places in bands]

    def _only(self, places: list[int]) -> "Sheet":
        return replace(
            self,
            columns=[self.columns[k] for k in places],
            rows=[[row[k] for k in places] for row in self.rows],
            bold={(row, places.index(k)) for row, k in self.bold if k in places},
        )

    def _latex_cells(self) -> list[list[str]]:
        def signed(text: str) -> str:
            return latex(re.sub(r"^-(?=[\d.]+(e[+-]\d+)?%?$)", "−", text))

        return self._escaped(signed, r"\textbf{{{}}}")

    def _tabular(self, cells: list[list[str]]) -> str:
        header = [latex(column.title) for column in self.columns]
        aligns = "".join("r" if column.format else "l" for column in self.columns)
        lines = [
            rf"\begin{{tabular}}{{{aligns}}}",
            *[r"\toprule", *self._latex_groups(), _latex_row(header), r"\midrule"],
            *[*map(_latex_row, cells), r"\bottomrule"],
            r"\end{tabular}",
        ]
        return "\n".join(lines)

    def _latex_groups(self) -> Iterator[str]:
        if groups := self.groups:
            yield _latex_row([rf"\multicolumn{{{k}}}{{c}}{{{latex(text)}}}" for text, k in groups])
        last = 0
        for text, count in groups:
            last += count
            if text:
                yield rf"\cmidrule(lr){{{last - count + 1}-{last}}}"


def _latex_float(caption: str, tabulars: list[str]) -> list[str]:
    """One box holds all the bands, so that they shrink alike."""
    return [
        r"\begin{table}\centering",
        rf"\caption{{{latex(caption)}}}\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\shortstack[l]{%",
        "\\\\[2ex]\n".join(tabulars) + "}}",
        r"\end{table}",
    ]


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def show(cell: Cell, number_format: str = "") -> str:
    if _is_absent(cell):
        return "–"
    if isinstance(cell, float) and math.isinf(cell):
        return "∞" if cell > 0 else "−∞"
    return printable(cell) if isinstance(cell, str) else format(cell, number_format)


def _is_absent(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))
