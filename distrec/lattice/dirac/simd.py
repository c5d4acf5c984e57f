"""The choice of the stencil's SIMD path: the widest one that passes its checks."""

import functools
import os
import socket
import warnings
from collections.abc import Callable

from distrec.comm.communicator import Communicator
from distrec.errors import InputError, KernelError, KernelWarning
from distrec.lattice.dirac import _stencil, selfcheck

_WIDEST_FIRST = ("avx512", "avx2", "portable")

# The paths that this process has given up, each with the reason.
_rejected: dict[str, str] = {}


def local_path() -> str | None:
    """The widest path, up to any that DISTREC_SIMD names, that is right on this processor. None if none is."""
    first = os.environ.get("DISTREC_SIMD") or _stencil.PATHS[0]
    if first not in _stencil.PATHS:
        raise InputError(f"DISTREC_SIMD is {first!r}, but this processor runs only {', '.join(_stencil.PATHS)}.")
    for path in _stencil.PATHS[_stencil.PATHS.index(first) :]:
        if fault := _first_fault(path):
            _rejected[path] = f"on {socket.gethostname()}, with {fault}"
        if path not in _rejected:
            return path
    return None


def choose(comm: Communicator, is_right: Callable[[str], bool]) -> str:
    """This rank's path, once the collective check `is_right(path)` holds on all ranks. Collective."""
    while True:
        with comm.shared_errors():
            path = local_path()
        paths = comm.gather(path)
        if path is None or None in paths:
            advice = "No SIMD path is left, so nothing can be computed. Build distrec with another compiler."
            raise KernelError(" ".join([*faults(comm), advice]))
        if all(comm.gather(is_right(path))):
            break
        # A rank's wrong product may be its neighbour's fault, so all ranks give up the widest path in use.
        _rejected[next(name for name in _WIDEST_FIRST if name in paths)] = "on the faces of the real lattice"
    for fault in faults(comm):
        if comm.rank == 0:
            warnings.warn(fault, KernelWarning, stacklevel=1)
    return path


def paths_in_use(comm: Communicator) -> str:
    """Those of all ranks, as a list in words. Collective."""
    with comm.shared_errors():
        path = local_path()
    return ", ".join(sorted(set(comm.gather(path or "none"))))


def faults(comm: Communicator) -> list[str]:
    """A sentence for each path that some rank has given up. Collective."""
    reasons = {path: reason for rejected in comm.gather(_rejected)[::-1] for path, reason in rejected.items()}
    return [
        f"The stencil's {path} path is not used: its machine code gave a wrong product {reason}."
        for path, reason in reasons.items()
    ]


@functools.cache
def _first_fault(path: str) -> str | None:
    return selfcheck.first_fault(path)
