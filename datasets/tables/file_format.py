"""What the user can say about a file."""

from functools import partial
from typing import Annotated, Literal

from robustz.datasets.tables.dates import Order
from robustz.datasets.tables.spellings import MISSING_MARKS, spelling
from robustz.helpers.options import Option, several
from robustz.helpers.settings import Settings

_of_files = partial(Option, in_python="absent")


class FileFormat(Settings):
    """What to assume where a file does not say. None means: work it out."""

    separator: Annotated[
        str | None, _of_files("CHAR", "Or tab, or space.  [default: detected]")
    ] = None
    decimal: Annotated[
        Literal[".", ","] | None, _of_files(".|,", "The decimal mark.  [default: detected]")
    ] = None
    encoding: Annotated[
        str | None, _of_files("NAME", "[default: the file's own, or UTF-8, else cp1252]")
    ] = None
    sheet: Annotated[
        str | None,
        _of_files("NAME", "Or a table in an R file.  [default: the one with these columns]"),
    ] = None
    missing: Annotated[
        tuple[str, ...],
        Option(
            "TEXT",
            "What means missing; in a text file, in place of NA, NaN and the like.",
            repeats=True,
            read=lambda given: list(map(spelling, several(given))),
        ),
    ] = MISSING_MARKS
    date_order: Annotated[Order | None, Option("dmy|mdy|ymd", "For dates like 03/04/2024.")] = None
    value_labels: Annotated[
        Literal["codes", "labels"] | None,
        _of_files("codes|labels", "Which counts, in Stata, SPSS and R files."),
    ] = None

    @property
    def chosen_missing(self) -> tuple[str, ...]:
        """For formats with a missing value of their own, in which NA is just text."""
        return () if self.missing == MISSING_MARKS else self.missing
