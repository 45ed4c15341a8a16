"""Instances as files named by their content, for workers to load and `verify` to check."""

import io
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from robustz.core.box_graph import BoxGraph
from robustz.core.instance import Instance, arrays_digest, as_stored, digest, from_arrays, to_arrays
from robustz.core.limits import Limit, is_on_demand
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import frozen
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically


def instance_path(run_folder: Path, name: str) -> Path:
    return run_folder / "instances" / f"{name}.npz"


def version_needed(instance: Instance) -> int:
    """The oldest format of a run folder that can hold it. An older reader must not misread it."""
    if isinstance(instance.classes, BoxGraph) or any(map(is_on_demand, as_stored(instance).limits)):
        return 4
    if instance.limits:
        return 3
    return 2 if isinstance(instance.classes, RangeGraph) else 1


def save_instance(run_folder: Path, name: str, instance: Instance) -> None:
    try:
        load_instance(run_folder, name)
    except InputError:
        instance = as_stored(instance)
        content, arrays = io.BytesIO(), to_arrays(instance)
        if isinstance(instance.classes, RangeGraph):
            arrays["seal"] = np.array(_seal(name, instance))
        np.savez_compressed(content, **arrays)  # type: ignore[arg-type]
        write_atomically(instance_path(run_folder, name), content.getvalue())


def load_instance(run_folder: Path, name: str) -> Instance:
    path = instance_path(run_folder, name)
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            instance = from_arrays({key: frozen(arrays[key]) for key in arrays})
            seal = str(arrays["seal"]) if "seal" in arrays else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is missing or damaged") from None
    if seal != _seal(name, instance) if seal else digest(instance) != name:
        raise InputError(f"{path} is damaged: its content does not match its name")
    if not any(map(is_on_demand, instance.limits)):
        return instance
    return replace(
        instance, limits=tuple(_with_closest(each, instance) for each in instance.limits)
    )


def _with_closest(limit: Limit, instance: Instance) -> Limit:
    from robustz.solvers.closest import closest_matchings

    if not is_on_demand(limit):
        return limit
    closest = closest_matchings(instance.classes, limit._measure, instance.max_pairs)
    return replace(limit, _closest=closest)


def _seal(name: str, instance: Instance) -> str:
    """Ties ranges to their name, so that no worker need list the pairs to check it."""
    return f"{name}-{arrays_digest(to_arrays(instance))}"
