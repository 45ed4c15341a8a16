"""Runs made of given numbers, for testing what reads them without any clock."""

import math
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from robustz.store.folder import Run
from robustz.store.manifest import Environment, Machine, Manifest
from robustz.store.record import Record


def record(**fields):
    defaults = {"dataset": "d", "solver": "s", "sense": "max", "n": 5, "repeat": 0, "role": "solve"}
    defaults |= {"instance": "i", "setup": "u", "time_limit": 10.0, "status": "feasible"}
    defaults |= {"z": 1.0, "time_s": 1.0, "yardstick_s": 1e-4, "peak_memory_mb": 100.0}
    values = defaults | fields
    return Record(**{"method": values["solver"], "seed": values["repeat"]} | values)


def optimum(z, **fields):
    return record(solver="exact", role="reference", status="optimal", z=z, bound=z, **fields)


def run_of(records, processor="cpu", commit=None, versions=None):
    machine = Machine(processor=processor, cores=2, memory_gb=8, system="Linux")
    started = datetime(2030, 1, 1, tzinfo=UTC)
    environment = Environment(
        started=started, versions=versions or {}, commit=commit, machine=machine
    )
    return Run(
        Path("run"),
        Manifest(config={}, environment=environment, datasets={}, solvers={}),
        list(records),
    )


def timed(seed, factors=(1,) * 8, repeats=12, noise=0.02, load=1.0, slope=1.0, **fields):
    """One value for each factor, on a machine whose speed wanders from repeat to repeat."""
    rng = np.random.default_rng(seed)
    loads = load * np.exp(rng.normal(0, 0.1, repeats))
    return [
        record(
            n=n,
            repeat=repeat,
            time_s=0.01 * n * factor * loads[repeat] ** slope * math.exp(rng.normal(0, noise)),
            yardstick_s=1e-4 * loads[repeat],
            **fields,
        )
        for n, factor in enumerate(factors, 2)
        for repeat in range(repeats)
    ]
