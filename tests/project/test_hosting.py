"""Places where little can be written, and the script that keeps GitHub's nightly history."""

import errno
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import pytest
from conftest import ROOT, write
from numba.core.caching import IndexDataCacheFile

from robustz.solvers import kernels
from robustz.solvers.kernels import cache


@pytest.fixture
def read_only(monkeypatch, tmp_path):
    """Neither the package nor the home can be written. A file blocks even root from a folder."""
    blocked = Path(write(tmp_path / "file", ""))
    cache._sources_digest()
    monkeypatch.setattr(cache, "__file__", str(blocked / "kernels/cache.py"))
    monkeypatch.setenv("ROBUSTZ_CACHE", str(blocked / "home"))
    monkeypatch.setattr(kernels.numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache.kernel_cache.cache_clear()
    yield blocked
    cache.kernel_cache.cache_clear()


def double(number):
    return 2 * number


def test_the_cache_falls_back_on_a_folder_named_by_the_sources(read_only, tmp_path):
    assert kernels.compiled(double)(4) == 8
    [index] = tmp_path.glob("robustz-kernels-*/*/*/*double*.nbi")
    assert index.parents[1].name == cache._sources_digest()


def test_another_numba_gets_another_folder(monkeypatch):
    digest = cache._sources_digest.__wrapped__
    usual = digest()
    monkeypatch.setattr(cache.numba, "__version__", "0.1")
    assert digest() != usual


@pytest.mark.parametrize(
    ("file", "matters"),
    [
        ("solvers/kernels/__init__.py", True),
        ("solvers/simplex/tuning.py", True),
        ("solvers/limited/side_constraints.py", True),
        ("bench/core/statistic.py", True),
        ("bench/core/rounding.py", True),
        ("solvers/greedy.py", False),
        ("bench/cli/sweeps.py", False),
    ],
)
def test_a_change_to_what_kernels_import_gets_another_folder(monkeypatch, tmp_path, file, matters):
    for name, folder in (("_PACKAGE", "bench"), ("_SOLVERS", "solvers")):
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("__pycache__"))
        monkeypatch.setattr(cache, name, tmp_path / folder)
    digest = cache._sources_digest.__wrapped__
    usual = digest()
    Path(file).write_bytes(Path(file).read_bytes() + b"TOLERANCE = 1\n")
    assert (digest() != usual) == matters


@pytest.mark.parametrize(
    "statement",
    [
        "from robustz.solvers.own.units import STEP",
        "from robustz.solvers.own import (\n    other,\n    units,\n)",
        "import robustz.solvers.own.units as units",
    ],
)
def test_every_form_of_import_is_followed(monkeypatch, tmp_path, statement):
    write("kernels.py", f"from robustz.solvers.kernels import compiled\n{statement}\n")
    write("own/units.py", "STEP = 1\n")
    monkeypatch.setattr(cache, "_SOLVERS", tmp_path)
    assert {file.name for file in cache._kernel_sources()} == {"kernels.py", "units.py"}


def doubled():
    """The result of a new process's kernel, and whether its code came from the cache."""
    kernel = kernels.compiled(double)
    return kernel(4), bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: b"no pickle",
        lambda content: content[:500] + bytes(400) + content[900:],
    ],
    ids=["empty", "truncated", "overwritten", "a hole"],
)
def test_a_damaged_cache_is_compiled_afresh_and_mended(read_only, tmp_path, suffix, damage):
    assert doubled() == (8, False)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [doubled(), doubled()] == [(8, False), (8, True)]


def test_code_for_other_types_is_not_loaded(read_only, tmp_path):
    kernel = kernels.compiled(double)
    assert (kernel(4), kernel(0.25)) == (8, 0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_floats, for_integers)
    assert doubled() == (8, False)


def test_a_full_cache_is_done_without(read_only, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert [doubled(), doubled()] == [(8, False)] * 2


def test_a_blocked_folder_does_not_lead_to_one_that_may_be_stale(read_only):
    folder = Path(kernels.compiled(double).stats.cache_path)
    folder.rmdir()
    folder.touch()
    kernel = kernels.compiled(double)
    assert (kernel(4), kernel.stats.cache_path) == (8, None)


@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_a_deprecation_in_our_own_code_fails_a_test(kind):
    with pytest.raises(kind):
        warnings.warn_explicit("about to go", kind, "dates.py", 1, "robustz.datasets.tables.dates")


def test_with_nowhere_to_write_it_runs_without_a_cache(read_only, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(read_only / "tmp"))
    kernel = kernels.compiled(double)
    assert (kernel(4), kernel.stats.cache_path) == (8, None)


def test_a_temporary_folder_that_others_can_write_is_not_trusted(read_only, tmp_path):
    (shared := tmp_path / f"robustz-kernels-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert cache.kernel_cache("") is None


FAKE_GH = """
    #!/bin/sh
    if [ "$2" = list ]; then echo $RUNS; exit; fi
    [ "$3" = "$KEPT" ] && mkdir "$7/history" && echo "$3" > "$7/history/history.json"
"""


@pytest.mark.parametrize(
    ("runs", "kept", "words", "is_lost"),
    [("", "", "first night", False), ("9 8 7", "8", "run 8", False), ("9 8", "", "::error", True)],
)
def test_an_evicted_history_is_restored_or_its_loss_is_announced(runs, kept, words, is_lost):
    Path(write("bin/gh", FAKE_GH)).chmod(0o755)
    environment = {
        "PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}",
        "RUNS": runs,
        "KEPT": kept,
    }
    environment |= {"GITHUB_REF_NAME": "main", "GITHUB_OUTPUT": "out", "GITHUB_STEP_SUMMARY": "sum"}
    command = ["bash", ROOT / ".github/restore-history"]
    assert words in subprocess.check_output(command, env=environment, text=True)
    assert Path("results/history/history.json").exists() == bool(kept)
    assert Path("out").exists() == is_lost
