"""New failures, lost proofs and changed optima."""

from collections.abc import Iterator

from robustz.core.problem import SOLVED
from robustz.core.statistic import exceeds
from robustz.helpers.wording import counted
from robustz.regression.evidence import Finding, Value
from robustz.store.results import Row

_FAULTS = ("invalid", "error")
_MISHAPS = (*_FAULTS, "memory_limit")


def judge_correctness(value: Value) -> Iterator[Finding]:
    def finding(what: str, certain: bool = False) -> Finding:
        return Finding("correctness", value.key.solver, value.key.place, what, certain=certain)

    solved, old_statuses = value.solved(), {row.status for row in value.old}
    failed = [row for row in value.new if row.status not in SOLVED]
    # A solver that sometimes gave up before may give up on other seeds now.
    if not (solved.old and (len(solved.old) == len(value.old) or not solved.new)):
        failed = [row for row in failed if row.status in _FAULTS and row.status not in old_statuses]
    if failed:
        first = min(failed, key=lambda row: row.status != "invalid")
        count = f"{len(failed)} of {counted(len(value.new), 'repeat')}"
        yield finding(
            f"new failure in {count}, {first.status}: {first.message}", first.status == "invalid"
        )

    # A solver that fails after it has reported a matching keeps the status feasible.
    known = old_statuses | {row.mishap for row in value.old}
    if cut := [row for row in solved.new if row.mishap in _MISHAPS and row.mishap not in known]:
        count = f"{len(cut)} of {counted(len(value.new), 'repeat')}"
        yield finding(f"new failure in {count}, {cut[0].mishap} after a report: {cut[0].message}")

    unproved = [row for row in solved.new if row.status != "optimal"]
    if unproved and solved.old and all(row.status == "optimal" for row in solved.old):
        bound = "no bound" if unproved[0].bound is None else f"the bound {unproved[0].bound:.9g}"
        yield finding(f"lost proof: was optimal, and is now feasible with {bound}")

    old, new = _optimum(value.old), _optimum(value.new)
    if old is not None and new is not None and (exceeds(old, new) or exceeds(new, old)):
        yield finding(f"changed optimum: {old:.9g} became {new:.9g}", certain=True)


def has_mishap(value: Value) -> bool:
    """Whether some solve broke down after a report, and so may have ended before its time."""
    return any(row.mishap in ("error", "memory_limit") for row in (*value.old, *value.new))


def _optimum(rows: list[Row]) -> float | None:
    """By the solver's own proof, or failing that by the reference solver's."""
    return next((row.z for row in rows if row.status == "optimal"), rows[0].optimum)
