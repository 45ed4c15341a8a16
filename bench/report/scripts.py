"""A page's scripts and data, packed into the page itself."""

import base64
import gzip
import hashlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from robustz.helpers.files import strict_json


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
