"""The back ends by name. Each is imported only when it is used."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Literal, cast

from robustz.helpers.errors import one_line
from robustz.solvers.mip.program import Native

Name = Literal["gurobi", "highs", "scip"]

_PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "scip": "pyscipopt"}


def native(name: Name) -> Native:
    return cast(Native, import_module(f"robustz.solvers.mip.{name}"))


@cache
def why_unavailable(name: Name) -> str | None:
    try:
        if find_spec(_PACKAGES[name]) is None:
            return f"the package {_PACKAGES[name]} is not installed"
        native(name).check({})
    except Exception as error:
        return f"{name} cannot start: {one_line(error)}"
    return None
