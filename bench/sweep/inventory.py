"""Which solvers are installed, and whether each can run here."""

from collections.abc import Iterator

from robustz import registry
from robustz.errors import InputError
from robustz.sweep import worker
from robustz.sweep.code import code_digest
from robustz.sweep.sandbox import Sandbox, WorkerLostError

_IMPORT_LIMIT_S = 30.0


def solver_availability() -> Iterator[tuple[str, str, str]]:
    """Each solver's name, why it cannot run (if it cannot), and its summary."""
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
