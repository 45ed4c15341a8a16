"""What the user can say about a file."""

from typing import Literal

from robustz.datasets.tables.dates import Order
from robustz.datasets.tables.marks import MISSING_MARKS
from robustz.helpers.settings import Settings


class FileFormat(Settings):
    """What to assume where a file does not say. None means: work it out."""

    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = MISSING_MARKS
    date_order: Order | None = None
    value_labels: Literal["codes", "labels"] | None = None

    @property
    def chosen_missing(self) -> tuple[str, ...]:
        """For formats with a missing value of their own, in which NA is just text."""
        return () if self.missing == MISSING_MARKS else self.missing
