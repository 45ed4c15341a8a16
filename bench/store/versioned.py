"""Reading a JSON file that declares its format's version."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from robustz.helpers.ceilings import parse_nested, read_within
from robustz.helpers.errors import InputError

Document = TypeVar("Document", bound=BaseModel)


def read_versioned(path: Path, model: type[Document], newest: int) -> Document:
    try:
        content = parse_nested(lambda: json.loads(read_within(path)), str(path))
        version = content["format_version"]
        is_newer = version > newest
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged: it is not JSON with a format_version") from None
    if is_newer:
        raise InputError(
            f"{path} has format version {version}, from a newer robustz; "
            f"this one reads up to version {newest}, so upgrade it"
        )
    try:
        return model.model_validate(content)
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(
            f"{path} is damaged: {'.'.join(map(str, error['loc']))}: {error['msg']}"
        ) from None
