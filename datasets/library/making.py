"""Making a problem's instance from its recipe, and telling whether it came out as recorded."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from robustz.core.instance import Instance, arrays_digest, digest
from robustz.core.limits import stated_bounds
from robustz.datasets.building import build_sample
from robustz.datasets.library.families import simulate
from robustz.datasets.library.recipes import Recipe, Source, design_of, library_recipes
from robustz.datasets.sources import public_rows
from robustz.datasets.tables.table import Table

_SAMPLE = 1000


def make(recipe: Recipe) -> tuple[Instance, int]:
    """The instance and its n."""
    instance = _instance(recipe.study, recipe.slack, recipe.balance, recipe.shape, recipe.seed)
    return instance, min(recipe.n or instance.max_pairs, instance.max_pairs)


def portable_digest(instance: Instance, n: int) -> str:
    """A distance's last digits differ between machines, so limits count in single precision."""
    graph = instance.classes
    units = graph.first_units(np.arange(0, graph.size, graph.size // _SAMPLE + 1))
    parts = {"graph": np.array([digest(replace(instance, limits=())).encode(), b"%d" % n])}
    for place, limit in enumerate(instance.limits):
        numbers = np.append(limit._measure.of(*units), stated_bounds(limit, n))
        parts[f"limit{place}"] = numbers.astype(np.float32)
    return arrays_digest(parts)


@lru_cache(maxsize=1)  # the two senses follow each other
def _instance(
    study: str, slack: float | None, balance: float | None, shape: bool, seed: int | None
) -> Instance:
    source = library_recipes().studies[study]
    design = design_of(source, slack, balance, shape)
    return build_sample(Table(_rows(source, seed), study), design).instance


def _rows(source: Source, seed: int | None) -> pd.DataFrame:
    if simulation := source.simulation:
        return simulate(
            simulation if seed is None else simulation.model_copy(update={"seed": seed})
        )
    return public_rows(source.tables)
