"""Exact solver and benchmarking harness for the robust Z-test.

The names in ``__all__`` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from robustz.analysis.dataframes import robust_test
    from robustz.api import load_dataset, load_results, solve
    from robustz.core.checker import Result
    from robustz.core.instance import Instance
    from robustz.core.problem import Problem, Solution
    from robustz.helpers.errors import InputError
    from robustz.plugins.declaration import solver

__all__ = [
    "InputError",
    "Instance",
    "Problem",
    "Result",
    "Solution",
    "load_dataset",
    "load_results",
    "robust_test",
    "solve",
    "solver",
]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "InputError": "helpers.errors",
    "Instance": "core.instance",
    "Problem": "core.problem",
    "Result": "core.checker",
    "Solution": "core.problem",
    "load_dataset": "api",
    "load_results": "api",
    "robust_test": "analysis.dataframes",
    "solve": "api",
    "solver": "plugins.declaration",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("robustz")
    if name not in _HOMES:
        raise AttributeError(f"module 'robustz' has no attribute {name!r}")
    return getattr(import_module(f"robustz.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
