"""What the searches for Z did not find or did not prove, in words, with what can be done."""

from collections.abc import Iterator

from robustz.analysis.computing.searches import ExtremeSearches
from robustz.datasets.sample import Sample
from robustz.helpers.options import flag
from robustz.helpers.text import abridged
from robustz.solvers.budget import Budget
from robustz.solvers.workbench import workable_size

# The most time to look for another n, in multiples of the budget's patience.
_PATIENCES = 3


def notes(searches: ExtremeSearches, is_for_lack_of_time: bool) -> Iterator[str]:
    """Yield a note on each kind of n that was searched, and has no proved range."""
    if not searches.searched_sizes:
        return
    if not searches.answered_sizes:
        for sense, found in searches.found.items():
            if best := found.latest:
                yield (
                    f"at n = {best.n:,}, the {sense}imum so far is {best.z:.6f}, "
                    f"and its bound {best.bound:.6f}"
                )
        return

    remedy = ""
    if searches.faults:
        yield (
            "the solver made an error, and nothing that rests on it is called proved: "
            + searches.faults[0]
        )
    elif is_for_lack_of_time:
        remedy = f" (see {flag('--time-limit')} and {flag('--n')})"

    unmatched = searches.unmatched
    infeasible = [n for n, result in unmatched.items() if result.status == "infeasible"]
    if infeasible:
        largest, *smaller = sorted(infeasible, reverse=True)
        likewise = f"; nor does any at n = {abridged(smaller)}" if smaller else ""
        yield unmatched[largest].message + likewise

    if open_n := [verdict.n for verdict in searches.verdicts() if not verdict.proved]:
        where = f"{len(open_n):,} values of n" if len(open_n) > 1 else f"n = {open_n[0]:,}"
        yield f"at {where} the range of Z is not proved, and may be wider{remedy}"

    missed = len(searches.searched_sizes - {*searches.answered_sizes, *infeasible})
    if missed and unmatched:
        yield f"{missed:,} n found no matching within the limits in the time{remedy}"
    elif missed:
        yield f"{missed:,} n were not reached{remedy}"


def why_no_matching(searches: ExtremeSearches, sample: Sample, budget: Budget) -> str:
    """Return why no n has a matching. Within the budget, it looks for a smaller n that has one."""
    n = max(searches.searched_sizes)
    result = searches.unmatched.get(n)
    if result is None:
        return f"the solver failed on this study: {'; '.join(searches.faults)}"
    remedy = f"widen {flag('--balance')}"
    if sample.slack is not None and not result.details.get("one_limit_fails_alone"):
        remedy += f" or {flag('--slack')}"
    if result.status != "infeasible":
        return f"at n = {n:,}, {result.message}; raise {flag('--time-limit')}, or {remedy}"
    if smaller := workable_size(sample.instance, n, budget.at_most(_PATIENCES * budget.patience)):
        return f"{result.message}. They can be met with {flag('--n', smaller)}; or {remedy}"
    return f"{result.message}. No smaller n was found that meets them; {remedy}"
