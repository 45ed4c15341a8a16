"""Whether this system can run sweeps. This module must import on any."""

import os
import select
import signal

from robustz.helpers.errors import InputError


def can_sweep() -> bool:
    """A worker is ended with all that it has started, by a signal to its process group."""
    try:
        import resource  # noqa: F401
    except ImportError:
        return False
    needs = (os, "setsid"), (os, "killpg"), (signal, "SIGKILL"), (select, "poll")
    return all(hasattr(module, name) for module, name in needs)


def require_sweeps() -> None:
    if not can_sweep():
        raise InputError("sweeps need Linux or macOS, so on Windows run this command in WSL")
