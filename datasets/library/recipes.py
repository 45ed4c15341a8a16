"""How each problem of the library is made."""

from functools import cache
from typing import Any

from pydantic import Field

from robustz.configs import FOLDER
from robustz.core.problem import Sense
from robustz.datasets.study import EVERY_COVARIATE, PROPENSITY, Design, PublicTable
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.settings import Settings, read_toml, validate

PREFIX = "library:"
_USUAL_CALIPER = {"column": PROPENSITY, "width": 0.2, "unit": "sd"}
_SHAPE = ("^2", "@0.25", "@0.5", "@0.75")


class Simulation(Settings):
    family: str
    rows: int
    seed: int


class Draw(Settings):
    """The parameters of a problem."""

    seed: int | None = Field(default=None, ge=0)


class Source(Settings):
    """A study: its rows, and the part of its design that all its problems share."""

    description: str
    credit: str
    tables: tuple[PublicTable, ...] = ()
    simulation: Simulation | None = None
    design: dict[str, Any]
    continuous: tuple[str, ...] = ()
    """The covariates that have a shape beyond their mean."""
    is_a_registry: bool = False


class Recipe(Settings):
    study: str
    sense: Sense
    n: int | None = None
    """By default, the largest."""
    slack: float | None = None
    balance: float | None = None
    """Of every covariate, in standard deviations."""
    shape: bool = False
    """Whether that balance also holds for each continuous covariate's square and quartiles."""
    quick: bool = False
    since: int = 1
    """The version of the library that added it."""
    seed: int | None = None
    """For a simulated study, in place of its own."""

    @property
    def limits(self) -> str:
        slack = [] if self.slack is None else [f"slack {100 * self.slack:g}%"]
        balance = [] if self.balance is None else [f"balance {self.balance:g} SD"]
        return ", ".join(slack + balance) + (" with shapes" if self.shape else "")


class Recipes(Settings):
    version: int
    studies: dict[str, Source]
    problems: dict[str, Recipe]


@cache
def library_recipes() -> Recipes:
    path = FOLDER / "library" / "recipes.toml"
    return validate(Recipes, read_toml(path), path.name)


def find_recipe(name: str, seed: int | None = None) -> Recipe:
    """With a ``seed``, for another draw of a simulated study."""
    if name not in library_recipes().problems:
        raise unknown_name("problem", name, library_recipes().problems, " of the library")
    recipe = library_recipes().problems[name]
    simulation = library_recipes().studies[recipe.study].simulation
    if seed is not None and not simulation:
        raise InputError(f"{name} is of a real study; only those tagged 'simulated' take a seed")
    return recipe.model_copy(
        update={"seed": None if simulation and seed == simulation.seed else seed}
    )


def design_of(source: Source, slack: float | None, balance: float | None, shape: bool) -> Design:
    """Unless the study says otherwise, pairs lie within the usual caliper on a propensity score."""
    usual = {"propensity": True, "calipers": [_USUAL_CALIPER], "drop_missing": True}
    terms = [] if balance is None else [EVERY_COVARIATE]
    terms += [name + function for name in source.continuous for function in _SHAPE if shape]
    widths = [{"column": term, "width": balance, "unit": "sd"} for term in terms]
    return Design.model_validate(usual | source.design | {"slack": slack, "balance": widths})
