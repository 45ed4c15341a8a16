"""The exact solver's time, in turn with an earlier release."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from benchmarks.common import Figure
from benchmarks.registry import extremes
from benchmarks.registry.simulation import COVARIATES, registry
from benchmarks.release import LATEST, PREVIOUS, Release

_TURNS = 5
_TURNS_IF_LARGE = 3
_OLD_FIRST = True, False
_GAP = 1e-3
_LARGE_STUDIES = "jobs", "pension", "wage", "fertility"
_CALIPER = {"column": "propensity", "width": 0.2, "unit": "sd"}
# A flow on ranges and one on classes, a slack, balance, and both.
_LIBRARY_PROBLEMS = (
    *("pension-max", "fertility-max"),
    *("jobs-s5-max", "mortgages-b10-min", "birthweight-s10-b10-min"),
)


def against_the_previous(scratch: Path) -> Iterator[Figure]:
    """Time the small studies."""
    return _small_studies(Release(scratch, PREVIOUS), PREVIOUS, 1.1)


def against_the_latest(scratch: Path, _: Path) -> Iterator[Figure]:
    """Time the small studies, problems of the library, the large studies and registries."""
    release = Release(scratch, LATEST)
    yield from _small_studies(release, LATEST, 1.05, *_LIBRARY_PROBLEMS)
    script = Path(extremes.__file__).read_text()
    for name, study in _large_studies(scratch).items():
        turns = [
            [
                json.loads(release.run(is_old, script, study, _GAP).output)[1]
                for is_old in _OLD_FIRST
            ]
            for _ in range(_TURNS_IF_LARGE)
        ]
        yield _ratio(f"both extremes of {name}, against {LATEST}", turns, 1.1)


def _large_studies(scratch: Path) -> dict[str, str | Path]:
    """Return the shipped large studies, and the files of simulated registries."""
    studies: dict[str, str | Path] = {name: name for name in _LARGE_STUDIES}
    for rows in (30_000, 100_000):
        registry(rows, 0.2, 0).to_csv(scratch / f"{rows}.csv", index=False)
        design = {"file": f"{rows}.csv", "treatment": "t", "outcome": "y", "propensity": True}
        design |= {"covariates": COVARIATES, "calipers": [_CALIPER]}
        for name, limits in (("no limits", {}), ("a slack of 2%", {"slack": 0.02})):
            path = studies[f"{rows:,} rows with {name}"] = scratch / f"{rows}-{len(limits)}.toml"
            path.write_text(tomli_w.dumps(design | limits))
    return studies


def _small_studies(release: Release, commit: str, most: float, *problems: str) -> Iterator[Figure]:
    script = Path(__file__).with_name("small_studies.py").read_text()
    turns = [
        [json.loads(release.run(is_old, script, *problems).output) for is_old in _OLD_FIRST]
        for _ in range(_TURNS)
    ]
    for work in turns[0][0]:
        yield _ratio(
            f"{work}, against {commit}", [[old[work], new[work]] for old, new in turns], most
        )


def _ratio(what: str, turns: list[list[float]], most: float) -> Figure:
    """Return the median ratio of the turns, each of which is an old time and a new one."""
    ratio = statistics.median(new / old for old, new in turns)
    seconds = statistics.median(new for _, new in turns)
    return Figure(what, f"{ratio:.2f}× its time ({seconds:.3g} s)", f"{most}×", ratio <= most)
