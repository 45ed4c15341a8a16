"""Commits of solvers, for the nights that judge them. The fixture `repository` makes the rest."""

import json
import subprocess
from pathlib import Path

from conftest import SMALL, write
from sweeping import answers_of

NIGHT = ["nightly", "nightly.toml", "--history", "history"]
PLUGIN = """
import os, time
from pathlib import Path
import robustz

def solve(problem):
    folder = Path(os.environ["TEST_FOLDER"])
    if len(problem.instance.treated_outcomes) == 12:
        with (folder / "calls").open("a") as calls:
            print("{solver}", file=calls)
        while (folder / "hold").exists():
            time.sleep(0.01)
    return robustz.Solution({answers}[problem.n])
"""
_SETTINGS = "user.name=test", "user.email=test@example.org", "commit.gpgsign=false"


def git(*arguments):
    settings = (word for setting in _SETTINGS for word in ("-c", setting))
    return subprocess.check_output(["git", *settings, *arguments], text=True).strip()


def commit(solver=None):
    """Commit everything, with a plug-in that gives this solver's answers."""
    if solver:
        write("mine.py", PLUGIN.format(solver=solver, answers=answers_of(solver)))
    git("add", "--all")
    git("commit", "--quiet", "--allow-empty", "--message", "change")
    return git("rev-parse", "HEAD")[:8]


def commit_program(solver, build="cp source.sh search && chmod +x search", more=""):
    """In a folder of its own, beside its config. What is built is not in git."""
    answer = " ".join(str(unit) for pair in answers_of(solver)[4] for unit in pair)
    write("code/source.sh", f"#!/bin/sh\necho {answer}\n")
    write("code/.gitignore", "search\n")
    entry = f'{{ name = "cmd:./search {{n}}"{f", build = {build!r}" * bool(build)} }}'
    write("code/n.toml", f'datasets = ["{SMALL}"]\nsolvers = [{entry}{more}]\nn = 4\nsense = "max"')
    return commit()


def index():
    return json.loads(Path("history/history.json").read_text())
