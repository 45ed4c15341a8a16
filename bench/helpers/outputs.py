"""Writing where the user says, without replacing a file that robustz did not write.

Each kind of output has a signature, which an earlier one of its kind is known by.
"""

import re
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically

Signature = re.Pattern[bytes]

CREATOR = "Drawn by robustz"
"""In a picture's metadata."""
PICTURE = re.compile(CREATOR.encode())
PAGE = re.compile(
    rb"\A<!DOCTYPE html>.{,200}Content-Security-Policy\" content=\"default-src 'none';.{,400}"
    rb"<link rel=\"icon\" href=\"data:,\">\s*<title>",
    re.DOTALL,
)
# A PDF has its metadata at its end.
_BYTES_AT_EACH_END = 2**16


def require_replaceable(path: Path, signature: Signature) -> None:
    """Refuse a path that holds anything but an earlier output, or an empty file."""
    if path.exists() and not (path.is_file() and _is_empty_or_signed(path, signature)):
        raise not_ours(path)


def write_output(path: Path, content: bytes | str, signature: Signature) -> None:
    require_replaceable(path, signature)
    write_atomically(path, content)


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and robustz does not know it for its own output, so it is not replaced; "
        "choose another name, or delete it"
    )


def _is_empty_or_signed(path: Path, signature: Signature) -> bool:
    with path.open("rb") as file:
        ends = file.read(_BYTES_AT_EACH_END)
        file.seek(max(len(ends), path.stat().st_size - _BYTES_AT_EACH_END))
        ends += file.read()
    return not ends or bool(signature.search(ends))
