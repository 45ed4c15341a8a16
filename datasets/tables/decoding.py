"""The text in files that have types, decoded by the rules for text files."""

import codecs
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.tables.stored import Column
from robustz.helpers.text import FALLBACK, codec_of, is_mostly_utf8


class Decoder(NamedTuple):
    chosen: str | None
    """The user's encoding, which overrules the file's."""
    declared: str | None = None

    def name(self, raw: bytes) -> str:
        return self.texts([raw])[0][0]

    def column(self, cells: Sequence[bytes | None]) -> Column:
        codes, distinct = pd.factorize(np.array(cells, object))
        texts, flawed = self.texts(distinct.tolist())
        values = np.array([*texts, None], object)[codes]
        if flawed is None:
            return Column(values)
        return Column(values, self.fault(f"row {(codes == flawed).argmax() + 1}"))

    def texts(self, raws: Sequence[bytes]) -> tuple[list[str], int | None]:
        """The texts, in which a stray byte is spelt out, and the first that cannot be trusted."""
        codec = self.chosen or codec_of(self.declared or "") or "utf-8"
        if codec == "ascii" and not self.chosen:  # as R declares where no locale is set
            codec = "utf-8"
        with suppress(UnicodeError):
            return [raw.decode(codec) for raw in raws], None
        if not self.chosen and codec == "utf-8" and not _look_like_utf8(raws):
            codec = FALLBACK
        texts = [raw.decode(codec, "backslashreplace") for raw in raws]
        if not self.chosen and codec != "utf-8":
            return texts, None  # a wrong code page only garbles letters
        return texts, next((k for k, raw in enumerate(raws) if self._is_flawed(raw, codec)), None)

    def _is_flawed(self, raw: bytes, codec: str) -> bool:
        """A field of fixed width may end within a character. So may a word in another encoding."""
        if (whole := _whole_characters(raw, codec)) is None:
            return True
        return bool(self.chosen) and whole.isascii() and whole != raw.decode(codec, "replace")

    def fault(self, place: str) -> str:
        if self.chosen:
            return f"{place} is not valid {self.chosen} text"
        return f"it is UTF-8 but for a byte in {place}; mend it, or set --encoding"


def _whole_characters(raw: bytes, codec: str) -> str | None:
    """The text without a last character that is cut short; None if it has another flaw."""
    try:
        return codecs.getincrementaldecoder(codec)().decode(raw)
    except UnicodeError:
        return None


def _look_like_utf8(raws: Sequence[bytes]) -> bool:
    wholes = [_whole_characters(raw, "utf-8") for raw in raws]
    if None in wholes:
        return is_mostly_utf8(b"\n".join(raws))
    return not "".join(filter(None, wholes)).isascii()
