"""A comparison for the terminal, and as Markdown, JSON and JUnit XML."""

import re
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import groupby
from xml.etree import ElementTree

from robustz.helpers.escaping import markdown, printable
from robustz.helpers.files import strict_json
from robustz.helpers.wording import counted
from robustz.regression.evidence import KINDS, Comparison, Finding

_SHOWN_PER_GROUP, _COMMITS_SHOWN = 3, 10


def conclusion(result: Comparison) -> str:
    scope = f"{counted(result.compared, 'value')}, {result.base} to {result.new}"
    if result.error:
        return f"ERROR: {result.error}"
    if result.regressions:
        causes = dict.fromkeys(
            f"{finding.solver} ({finding.topic})" for finding in result.regressions
        )
        return f"REGRESSION in {', '.join(causes)}" + (
            f"; compared {scope}." if result.compared else "."
        )
    if not result.compared:
        return "INCONCLUSIVE: nothing was compared."
    if result.cautions:
        return f"INCONCLUSIVE: no regression in what could be judged; compared {scope}."
    return f"PASS: no regression in {scope}."


def as_terminal(result: Comparison) -> str:
    """The regressions come last, where the tail of a log shows them."""
    lines = [f"ratio: {estimate}" for estimate in result.estimates]
    lines += [f"note: {note}" for note in result.notes]
    lines += [f"better: {line}" for line in _abridged(result.improvements)]
    lines += [f"caution: {caution}" for caution in result.cautions]
    lines += [f"commit in question: {line}" for line in _few_commits(result)]
    lines += [f"worse: {line}" for line in _abridged(result.regressions)]
    return "\n".join(map(printable, [*lines, conclusion(result)])) + "\n"


def as_markdown(result: Comparison) -> str:
    parts = [f"**{markdown(conclusion(result))}**"]
    for title, lines in (
        ("Regressions", list(_abridged(result.regressions, most=20))),
        ("Commits in question", _few_commits(result)),
        ("Cautions", list(map(str, result.cautions))),
        ("Improvements", list(_abridged(result.improvements))),
        ("Notes", result.notes),
        ("Ratios", list(map(str, result.estimates))),
    ):
        if lines:
            parts += [f"## {title}", "\n".join(f"- {markdown(line)}" for line in lines)]
    return "\n\n".join(parts) + "\n"


def as_json(result: Comparison) -> str:
    return strict_json({"verdict": result.verdict, **asdict(result)}) + "\n"


def as_junit(result: Comparison) -> str:
    """A case for each solver and kind. One with a caution is skipped, never passed."""
    suite = ElementTree.Element("testsuite", name="robustz")
    if result.error:
        case = ElementTree.SubElement(suite, "testcase", classname="robustz", name="build and run")
        ElementTree.SubElement(case, "failure", message=printable(result.error))
    for solver in result.solvers or ([] if result.error else ["robustz"]):
        for kind in KINDS:
            case = ElementTree.SubElement(suite, "testcase", classname=printable(solver), name=kind)
            failures = [str(f) for f in result.regressions if (f.solver, f.kind) == (solver, kind)]
            cautions = [
                str(c)
                for c in result.cautions
                if c.solver in (None, solver) and c.kind in (None, kind)
            ]
            if lines := [printable(line) for line in failures or cautions]:
                outcome = ElementTree.SubElement(
                    case, "failure" if failures else "skipped", message=lines[0]
                )
                outcome.text = "\n".join(lines)
    for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f".//{tag}"))))
    ElementTree.indent(suite)
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(suite, "unicode") + "\n"
    )


FORMATS: dict[str, Callable[[Comparison], str]] = {
    "markdown": as_markdown,
    "json": as_json,
    "junit": as_junit,
}
SIGNATURE = re.compile(
    rb"\A\*\*(PASS:|INCONCLUSIVE:|ERROR:|REGRESSION in) "
    rb'|\A\{\s+"verdict": "\w+",\s+"base": '
    rb'|\A<\?xml.*\s<testsuite name="robustz"'
)
"""Of a file in any of the `FORMATS`."""


def _few_commits(result: Comparison) -> list[str]:
    later = len(result.commits) - _COMMITS_SHOWN
    return (
        [*result.commits[:_COMMITS_SHOWN], f"{later:,} later ones"] if later > 1 else result.commits
    )


def _abridged(findings: list[Finding], most: int = _SHOWN_PER_GROUP) -> Iterator[str]:
    def group_of(finding: Finding) -> tuple[str, str]:
        return finding.solver, finding.topic

    for (solver, topic), group in groupby(sorted(findings, key=group_of), group_of):
        lines = list(map(str, group))
        if len(lines) > most + 1:
            lines[most:] = [f"{topic}: {solver} in {len(lines) - most:,} more places"]
        yield from lines
