"""The robust Z-test of matching-based causal inference: solved exactly, and benchmarked.

`robust_test` tests a table of your own. `load_dataset` and `solve` find one extreme of Z, a
plug-in turns a `Problem` into a `Solution`, and `load_results` reads a sweep. The names in
``__all__`` are the public interface, and every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from robustz.analysis.computing.answer import Answer as Answer
    from robustz.analysis.computing.chance import Chance as Chance
    from robustz.analysis.computing.chance import Draws as Draws
    from robustz.analysis.computing.chance import Quantiles as Quantiles
    from robustz.analysis.computing.ranges import Interval as Interval
    from robustz.analysis.computing.ranges import MeanRange as MeanRange
    from robustz.analysis.computing.single_matching import Closest as Closest
    from robustz.analysis.computing.single_matching import Yours as Yours
    from robustz.analysis.computing.slack import Breakdown as Breakdown
    from robustz.analysis.dataframes import robust_test as robust_test
    from robustz.analysis.result import RobustTest as RobustTest
    from robustz.api import load_dataset as load_dataset
    from robustz.api import load_results as load_results
    from robustz.api import solve as solve
    from robustz.core.checker import Result as Result
    from robustz.core.instance import Instance as Instance
    from robustz.core.problem import Problem as Problem
    from robustz.core.problem import Solution as Solution
    from robustz.helpers.errors import InputError as InputError
    from robustz.plugins.declaration import solver as solver

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "robust_test": "analysis.dataframes",
    "RobustTest": "analysis.result",
    "Answer": "analysis.computing.answer",
    "Closest": "analysis.computing.single_matching",
    "Yours": "analysis.computing.single_matching",
    "Chance": "analysis.computing.chance",
    "Draws": "analysis.computing.chance",
    "Quantiles": "analysis.computing.chance",
    "MeanRange": "analysis.computing.ranges",
    "Interval": "analysis.computing.ranges",
    "Breakdown": "analysis.computing.slack",
    "load_dataset": "api",
    "Instance": "core.instance",
    "solve": "api",
    "Result": "core.checker",
    "Problem": "core.problem",
    "Solution": "core.problem",
    "solver": "plugins.declaration",
    "load_results": "api",
    "InputError": "helpers.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("robustz")
    if name not in _HOMES:
        raise AttributeError(f"module 'robustz' has no attribute {name!r}")
    return getattr(import_module(f"robustz.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
