"""Instances as files named by their content, for workers to load and `verify` to check."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from robustz.arrays import frozen
from robustz.errors import InputError
from robustz.files import write_atomically
from robustz.instance import Instance, digest, from_arrays, to_arrays


def instance_path(run_folder: Path, name: str) -> Path:
    return run_folder / "instances" / f"{name}.npz"


def save_instance(run_folder: Path, instance: Instance) -> None:
    name = digest(instance)
    try:
        load_instance(run_folder, name)
    except InputError:
        content = io.BytesIO()
        np.savez_compressed(content, **to_arrays(instance))  # type: ignore[arg-type]
        write_atomically(instance_path(run_folder, name), content.getvalue())


def load_instance(run_folder: Path, name: str) -> Instance:
    path = instance_path(run_folder, name)
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            instance = from_arrays({key: frozen(arrays[key]) for key in arrays})
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is missing or damaged") from None
    if digest(instance) != name:
        raise InputError(f"{path} is damaged: its content does not match its name")
    return instance
