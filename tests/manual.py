"""Following a page of the manual as a reader would, and checking what it says they will see.

Its `sh` and `python` blocks are run in order. A `text` block must be part of what the last of
them printed, whatever the spacing. What stands just before a block can change that:

- "Save this as `NAME`" in the paragraph: the block is written to that file.
- <!-- not run: REASON -->: a command's flags are checked, and no more.
- <!-- varies: REGEX -->: those parts of a `text` block may differ.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import click
import pytest
from conftest import ROOT

from robustz.cli import robustz as commands

PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]


class Block(NamedTuple):
    language: str
    text: str
    file: str | None
    is_run: bool
    varies: str | None


def blocks(page):
    text, found, end = (ROOT / page).read_text(encoding="utf-8"), [], 0
    for fence in re.finditer(r"^```(\S*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        before, end = text[end : fence.start()].strip().rpartition("\n\n")[2], fence.end()
        file = re.search(r"[Ss]ave\s(?:it|this)\sas\s`(.*?)`", before)
        varies = re.search(r"<!-- varies: (.*) -->", before)
        is_run = "<!-- not run: " not in before
        found.append(Block(*fence.groups(), file and file[1], is_run, varies and varies[1]))
    return found


def lines_of(block):
    lines = (
        shlex.split(line, comments=True) for line in block.text.replace("\\\n", "").split("\n")
    )
    return list(filter(None, lines))


def check_flags(words):
    """Raises a usage error for an unknown command, flag or value."""
    context = click.Context(commands)
    name, command, rest = commands.resolve_command(context, words)
    command.make_context(name, rest, context)


def follow(page, cli, capfd):
    """Returns all that was printed."""
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copy(ROOT / "examples/swap_search.c", ".")
    printed, names = [], {}
    for block in blocks(page):
        if block.file:
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "text":
            _assert_shows(printed[-1], block)
        elif block.language == "sh" and block.is_run:
            printed.append("".join(_run(words, cli) for words in lines_of(block)))
        elif block.language == "python" and block.is_run:
            capfd.readouterr()
            exec(block.text, names)
            printed.append(capfd.readouterr().out)
    return "".join(printed)


def _run(words, cli):
    if words[0] == "make":
        if not shutil.which("make"):
            pytest.skip("needs make")
        # A make that runs these tests would hand its own ARGS down.
        dry_run = ["make", "ARGS=", *words[1:], "--dry-run", "--silent"]
        recipe = subprocess.check_output(dry_run, cwd=ROOT, text=True)
        program, *words = shlex.split(recipe.splitlines()[-1])
        return _run([Path(program).name, *words], cli)
    if words[0] == "robustz":
        done = cli(*words[1:])
        assert done.status == 0, (words, done)
        return done.out
    if words[0] == "cc":
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        return subprocess.check_output([*words, "-Wall", "-Werror"], text=True)
    assert words[0] == "python", f"cannot run {words}"
    return subprocess.check_output([sys.executable, *words[1:]], text=True)


def _assert_shows(printed, block):
    """Each line, after the one before it."""
    rest = " ".join(printed.split())
    for line in block.text.splitlines():
        fixed = re.sub(block.varies, "\0", line) if block.varies else line
        parts = (re.escape(part) for part in " ".join(fixed.split()).split("\0"))
        found = re.search(".*?".join(parts), rest)
        assert found, f"{line!r} is not in:\n{printed}"
        rest = rest[found.end() :]
