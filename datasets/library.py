"""The library of benchmark problems: how each is made, its best known values, and its tags.

No instance is shipped. ``configs/library/recipes.toml`` says how to make each from a public or a
simulated table. Beside it, a file has an `Entry` of figures for each problem, and a folder has
each best matching. A digest ties those to the instance that a machine makes.
``ROBUSTZ_BEST_KNOWN`` names a user's file, which takes the updates and overrides the shipped one.
"""

import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Literal, get_args

import filelock
import numpy as np
import tomli_w
from pydantic import ConfigDict, Field

from robustz.configs import FOLDER
from robustz.core.instance import Instance, arrays_digest, digest
from robustz.core.limits import stated_bounds
from robustz.core.problem import Sense
from robustz.core.statistic import primal_gap
from robustz.datasets.building import build_sample
from robustz.datasets.sample import Sample
from robustz.datasets.sources import public_rows
from robustz.datasets.study import EVERY_COVARIATE, PROPENSITY, Design, PublicTable
from robustz.datasets.synthetic import Simulation
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import Settings, read_toml, validate

PREFIX = "library:"
"""What marks a dataset's name as that of a problem of the library."""
Difficulty = Literal["easy", "hard", "open"]
DIFFICULTIES: tuple[Difficulty, ...] = get_args(Difficulty)
_KINDS = ("real", "simulated", "plain", "slack", "balance", "shape", "own", "registry")
_VERSIONS = ("v1", "v2", "v3")
TAGS: tuple[str, ...] = ("all", "practice", *DIFFICULTIES, "headroom", "quick", *_KINDS, *_VERSIONS)

_USUAL_CALIPER = {"column": PROPENSITY, "width": 0.2, "unit": "sd"}
_USUAL_DESIGN = {"propensity": True, "calipers": [_USUAL_CALIPER], "drop_missing": True}
_SQUARE_AND_QUARTILES = ("^2", "@0.25", "@0.5", "@0.75")
_PAIRS_IN_A_DIGEST = 1000
# A problem has headroom if one of these relative gaps is reached.
_LEAD_OVER_EXACT = 0.01
_LASTING_GAP = 0.02
_SHIPPED_FILE = FOLDER / "library" / "best-known.toml"
_HEADER = "# Written by `robustz fold-in`. docs/reference/library.md describes the fields.\n\n"


class LibraryStudy(Settings):
    """A study of the library: its rows, and the part of its design that all its problems share."""

    description: str
    credit: str
    tables: tuple[PublicTable, ...] = ()
    simulation: Simulation | None = None
    design: dict[str, Any]
    """Unless it says otherwise, all other columns are covariates, and pairs lie within 0.2 SD on
    their propensity score."""
    continuous: tuple[str, ...] = ()
    """The covariates that have a shape beyond their mean."""
    is_a_registry: bool = False


class Recipe(Settings):
    """A problem of the library: a study, the end of Z's range that is sought, and the limits."""

    study: str
    sense: Sense
    n: int | None = None
    """By default, the largest."""
    slack: float | None = None
    balance: float | None = None
    """Of every covariate, in standard deviations."""
    shape: bool = False
    """Whether that balance also holds for each continuous covariate's square and quartiles."""
    own: bool = False
    """Whether an analyst's greedy matching on the score sets the treated units and the limits."""
    practice: bool = False
    """Whether it is a design that analysts use, with a Z that matters, and yet hard."""
    quick: bool = False
    since: int = 1
    """The version of the library that added it."""
    seed: int | None = None
    """For a simulated study, a seed in place of the study's."""

    @property
    def limits(self) -> str:
        """Its limits in a few words."""
        if self.own:
            return "as a greedy matching"
        slack = [] if self.slack is None else [f"slack {100 * self.slack:g}%"]
        balance = [] if self.balance is None else [f"balance {self.balance:g} SD"]
        return ", ".join(slack + balance) + (" with shapes" if self.shape else "")


class Recipes(Settings):
    """The whole file of recipes."""

    version: int
    studies: dict[str, LibraryStudy]
    problems: dict[str, Recipe]


class ProblemParameters(Settings):
    """What may follow a problem's name, as in ``library:NAME:seed=2``."""

    seed: int | None = Field(default=None, ge=0)


class Entry(Settings):
    """What is known of one problem."""

    model_config = ConfigDict(allow_inf_nan=True)

    digest: str
    """The `portable_digest` of the instance that the figures are for."""
    n: int
    class_pairs: int
    difficulty: Difficulty | None = None
    exact_s: float | None = None
    """The seconds that the solver ``exact`` took for its proof."""
    exact_z: float | None = None
    """For an open problem, the Z that ``exact`` had after 60 s."""
    had_ten_minutes: bool = False
    """Whether ``exact`` has been given 600 s on it."""
    z: float | None = None
    """The best Z of any known matching."""
    z_by: str = ""
    bound: float | None = None
    """The tightest proven bound on Z."""
    bound_by: str = ""

    @property
    def has_headroom(self) -> bool:
        """Whether a new method has room to show a gain.

        Either another method has clearly beaten ``exact``, or a long search left a wide gap.
        """
        if self.exact_z is None or self.z is None:
            return False
        has_lasting_gap = self.had_ten_minutes and primal_gap(self.z, self.bound) > _LASTING_GAP
        return has_lasting_gap or primal_gap(self.exact_z, self.z) >= _LEAD_OVER_EXACT


@cache
def library_recipes() -> Recipes:
    """Read the shipped recipes, once."""
    path = FOLDER / "library" / "recipes.toml"
    return validate(Recipes, read_toml(path), path.name)


def find_recipe(name: str, seed: int | None = None) -> Recipe:
    """Return a problem's recipe; with a ``seed``, for another draw of its simulated study."""
    library = library_recipes()
    if name not in library.problems:
        raise unknown_name("problem", name, library.problems, " of the library")
    recipe = library.problems[name]
    simulation = library.studies[recipe.study].simulation
    if seed is not None and not simulation:
        raise InputError(f"{name} is of a real study; only those tagged 'simulated' take a seed")
    if simulation and seed == simulation.seed:
        seed = None  # so that it is the recorded problem, with its best known values
    return recipe.model_copy(update={"seed": seed})


def make(recipe: Recipe) -> tuple[Instance, int]:
    """Return a problem's instance and its n."""
    limits = recipe.slack, recipe.balance, recipe.shape, recipe.own
    instance = _instance(recipe.study, *limits, recipe.seed)
    return instance, min(recipe.n or instance.max_pairs, instance.max_pairs)


def portable_digest(instance: Instance, n: int) -> str:
    """Return a digest of a problem that is the same on every machine.

    A distance's last digits differ between machines, so a limit counts only in single precision,
    by its bounds and by its values on evenly spaced pairs.
    """
    graph = instance.classes
    units = graph.first_units(np.arange(0, graph.size, graph.size // _PAIRS_IN_A_DIGEST + 1))
    parts = {"graph": np.array([digest(replace(instance, limits=())).encode(), b"%d" % n])}
    for place, limit in enumerate(instance.limits):
        numbers = np.append(limit._measure.of(*units), stated_bounds(limit, n))
        parts[f"limit{place}"] = numbers.astype(np.float32)
    return arrays_digest(parts)


@lru_cache(maxsize=1)  # a problem's two senses share an instance, and are made one after the other
def _instance(
    name: str, slack: float | None, balance: float | None, shape: bool, own: bool, seed: int | None
) -> Instance:
    study = library_recipes().studies[name]
    balanced = [] if balance is None else [EVERY_COVARIATE]
    if shape:
        balanced += [column + each for column in study.continuous for each in _SQUARE_AND_QUARTILES]
    limits = {
        "slack": slack,
        "balance": [{"column": column, "width": balance, "unit": "sd"} for column in balanced],
    }
    rows = study.simulation.table(seed) if study.simulation else public_rows(study.tables)
    others = rows.columns.drop([study.design["treatment"], study.design["outcome"]]).tolist()
    design = {**_USUAL_DESIGN, "covariates": others, **study.design, **limits}
    sample = build_sample(Table(rows, name), Design.model_validate(design))
    if own:
        rows = rows.assign(pair=_greedy_pairs(sample, len(rows)))
        design |= {"set_column": "pair", "distance": PROPENSITY}
        sample = build_sample(Table(rows, name), Design.model_validate(design))
    return sample.instance


def _greedy_pairs(sample: Sample, row_count: int) -> Floats:
    """Number the rows' pairs as MatchIt's default does: the highest score takes its nearest first.

    The reruns' code would do, but a name must keep its instance whatever becomes of that.
    """
    [caliper] = sample.pairing.conditions
    pairs = np.full(row_count, np.nan)
    free_scores = caliper.control.copy()
    for treated in np.argsort(-caliper.treated, kind="stable"):
        distances = np.abs(free_scores - caliper.treated[treated])
        if distances.min() <= caliper.width:
            control = distances.argmin()
            pairs[[sample.treated_rows[treated], sample.control_rows[control]]] = treated + 1
            free_scores[control] = np.inf
    return pairs


def best_known_file() -> Path:
    """Return the file that updates go to: the user's, or else the shipped one."""
    return Path(os.environ.get("ROBUSTZ_BEST_KNOWN") or _SHIPPED_FILE).expanduser()


def read_entries() -> dict[str, Entry]:
    """Return each problem's entry: that in the user's file, or else the shipped one."""
    paths = dict.fromkeys(path for path in (_SHIPPED_FILE, best_known_file()) if path.exists())
    return {
        name: validate(Entry, fields, f"{name!r} in {path.name}")
        for path in paths
        for name, fields in read_toml(path).items()
    }


@contextmanager
def updating() -> Iterator[None]:
    """Wait for any other command that is changing the file, and hold it against the next."""
    file = best_known_file()
    file.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(file.with_name(f".{file.name}.lock")):
        yield


def write_entries(entries: dict[str, Entry]) -> None:
    """Replace the file's entries with these."""
    tables = {name: entries[name].model_dump(exclude_defaults=True) for name in sorted(entries)}
    write_atomically(best_known_file(), _HEADER + tomli_w.dumps(tables))


def read_matching(name: str, entry: Entry) -> str | None:
    """Return the matching behind an entry's Z, packed as in a record, if it is stored.

    An entry of the user's that still has the shipped Z has the shipped matching.
    """
    file = _matching_file(best_known_file(), name)
    if not file.exists() and read_toml(_SHIPPED_FILE).get(name, {}).get("z") == entry.z:
        file = _matching_file(_SHIPPED_FILE, name)
    return file.read_text("ascii", "replace") if file.exists() else None


def write_matching(name: str, packed: str) -> None:
    """Store a problem's best matching, which is packed as in a record."""
    write_atomically(_matching_file(best_known_file(), name), textwrap.fill(packed, 100) + "\n")


def tags_of(name: str, entry: Entry | None) -> list[str]:
    """Return a problem's tags: the measured ones of any entry, and then those of its recipe."""
    recipe = library_recipes().problems[name]
    study = library_recipes().studies[recipe.study]
    tags: list[str] = []
    if entry and entry.difficulty:
        tags.append(entry.difficulty)
    applies = {
        "practice": recipe.practice,
        "headroom": entry is not None and entry.has_headroom,
        "simulated": study.simulation is not None,
        "real": study.simulation is None,
        "slack": recipe.slack is not None or recipe.own,
        "balance": recipe.balance is not None or recipe.own,
        "plain": not recipe.limits,
        "shape": recipe.shape,
        "own": recipe.own,
        "registry": study.is_a_registry,
        "quick": recipe.quick,
    }
    return tags + [tag for tag in applies if applies[tag]]


def select(wanted: str) -> list[str]:
    """Return the problem of that name, or those that have each of the tags, as in ``open+real``."""
    library = library_recipes()
    if wanted in library.problems:
        return [wanted]
    entries = read_entries()
    tags = wanted.split("+")
    for tag in tags:
        if tag not in TAGS:
            raise unknown_name("problem or tag", tag, [*TAGS, *library.problems], " of the library")
    selected = []
    for name, recipe in library.problems.items():
        versions = [f"v{version}" for version in range(recipe.since, library.version + 1)]
        if set(tags) <= {"all", *versions, *tags_of(name, entries.get(name))}:
            selected.append(name)
    return selected


def _matching_file(entries_file: Path, name: str) -> Path:
    return entries_file.with_suffix(".matchings") / f"{name}.txt"
