"""The arguments of ``robust_test``, which Python and R share."""

from collections.abc import Mapping
from typing import Any

from robustz.analysis.computing.request import Request
from robustz.datasets.study import Design, Study
from robustz.datasets.tables.file_format import FileFormat
from robustz.helpers.dialects import Arguments, Dialect
from robustz.helpers.options import options_of, read_options
from robustz.helpers.settings import validate

_OPTIONS = options_of(Study, Request, FileFormat)
ARGUMENTS = {name: option for name, option in _OPTIONS.items() if option.in_python != "absent"}
R_ARGUMENTS = ARGUMENTS | {"value_labels": _OPTIONS["value_labels"]}  # R's columns can carry labels

PYTHON = Arguments(ARGUMENTS, "=", "True", "[{}]")
R = Arguments(R_ARGUMENTS, " = ", "TRUE", "c({})")


def read_arguments(
    given: Mapping[str, Any], dialect: Dialect
) -> tuple[Design, FileFormat, Request]:
    design = validate(Design, read_options(Design, given), "robust_test", "argument")
    form = validate(FileFormat, read_options(FileFormat, given), "robust_test", "argument")
    return design, form, Request(**read_options(Request, given), dialect=dialect)
