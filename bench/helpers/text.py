"""Decoding text files, whichever way an editor or a spreadsheet saved them."""

import codecs
import re
from contextlib import suppress

from robustz.helpers.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FALLBACK = "cp1252"
FLAW = "\ufdd0"
"""Stands for a byte that is no text. Unicode keeps this character for such uses."""
_STRAY_BYTE = re.compile("[\0\udc80-\udcff]")


class FlawedTextError(InputError):
    """Some bytes are no text. The rest is in ``text``, with `FLAW` in their places."""

    def __init__(self, name: str, text: str, fault: str) -> None:
        self.text, self._fault = _plain(_STRAY_BYTE.sub(FLAW, text)), fault
        super().__init__(f"{name} {self._at(self.text.find(FLAW))}")

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        """Another process needs only the message."""
        return InputError, (str(self),)

    def fault_of(self, cell: str) -> str:
        """What is wrong with a piece of the text that has a flaw."""
        piece = next(part for part in re.split('["\n]', cell) if FLAW in part)
        return f"it {self._at(self.text.find(piece))}"

    def _at(self, position: int) -> str:
        return self._fault.replace("LINE", str(self.text.count("\n", 0, position) + 1))


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with line ends as ``\\n``. Undeclared legacy bytes are read as Windows-1252."""
    chosen = known_codec(encoding) if encoding else _detect(content)
    try:
        text = content.decode(chosen)
    except UnicodeError:
        fault = f"is not valid {encoding or chosen} text"
        if encoding or chosen != "utf-8":
            with suppress(UnicodeError):
                text = content.decode(chosen, "surrogateescape")
                raise FlawedTextError(name, text, f"{fault} in line LINE") from None
            raise InputError(f"{name} {fault}") from None
        if is_mostly_utf8(content):
            fault = "is UTF-8 but for a byte in line LINE; mend it, or set --encoding"
            raise FlawedTextError(name, content.decode(chosen, "surrogateescape"), fault) from None
        # Every byte keeps a character of its own, so labels that differ stay different.
        text = content.decode(FALLBACK, errors="backslashreplace")
    if "\0" in text:
        raise FlawedTextError(name, text, "is not a text file: line LINE has a zero byte")
    return _plain(text)


def codec_of(encoding: str) -> str | None:
    """Python's name for a text encoding, which may be spelt as other programs do."""
    spelt = re.sub("^windows-?", "cp", encoding.lower())
    for name in (encoding, spelt, spelt.replace("-", ""), spelt.replace("mac", "mac-")):
        with suppress(LookupError, ValueError):
            b"text".decode(name, "backslashreplace")
            return codecs.lookup(name).name
    return None


def known_codec(encoding: str) -> str:
    if codec := codec_of(encoding):
        return codec
    raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1250")


def _plain(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return content.startswith(codecs.BOM_UTF8) or 2 * text.count("\ufffd") <= beyond_ascii


def _detect(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"
