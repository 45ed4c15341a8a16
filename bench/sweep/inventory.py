"""Which solvers are installed, and whether each can run here."""

from collections.abc import Iterator

from robustz.helpers.errors import InputError, one_line
from robustz.plugins import registry
from robustz.sweep.fingerprint import code_digest
from robustz.sweep.posix import can_sweep

_IMPORT_LIMIT_S = 30.0


def solver_availability() -> Iterator[tuple[str, str, str]]:
    """Each solver's name, why it cannot run (if it cannot), and its summary."""
    return _in_a_sandbox() if can_sweep() else _in_this_process()


def _in_this_process() -> Iterator[tuple[str, str, str]]:
    for name in registry.installed():
        try:
            solver = registry.load(registry.find(name))
            yield (
                name,
                solver.why_unavailable(solver.complete_options({}, name)) or "",
                solver.summary,
            )
        except Exception as fault:
            yield name, one_line(fault), ""


def _in_a_sandbox() -> Iterator[tuple[str, str, str]]:
    from robustz.sweep import worker
    from robustz.sweep.sandbox import Sandbox, WorkerLostError

    sandbox = Sandbox()
    try:
        for name in registry.installed():
            sandbox = Sandbox() if sandbox.closed else sandbox
            address = registry.find(name)
            try:
                found = sandbox.call(
                    worker.describe,
                    name,
                    address,
                    code_digest(address),
                    {},
                    seconds=_IMPORT_LIMIT_S,
                )
                yield name, found.broken or found.unavailable, found.summary
            except (WorkerLostError, InputError) as fault:
                yield name, str(fault), ""
    finally:
        sandbox.close()
