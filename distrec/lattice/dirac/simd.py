"""The choice of a kernel: the widest that all ranks have, and that passes its checks."""

import functools
import os
import socket
import warnings
from collections.abc import Callable
from typing import TypeVar

from distrec.comm.communicator import Communicator
from distrec.errors import InputError, KernelError, KernelWarning
from distrec.lattice.dirac import _stencil, selfcheck
from distrec.lattice.dirac.kernel import Kernel
from distrec.lattice.gauge import su3

T = TypeVar("T")

# The kernels that this process has given up, each with the reason.
_rejected: dict[Kernel, str] = {}


def choose(comm: Communicator, suits: Callable[[Kernel], bool], build: Callable[[Kernel], T | None]) -> T | None:
    """What `build` makes of the first suitable kernel that is right on all ranks, or None. Collective.

    `build` is collective too, and returns None on all ranks if its product through the real halo is wrong on any.
    """
    with comm.shared_errors():
        mine = _candidates()
    everyones, known, built = comm.gather(mine), faults(comm), None
    for kernel in (kernel for kernel in everyones[0] if suits(kernel) and all(kernel in own for own in everyones)):
        if all(comm.gather(_is_sound(kernel))):
            if built := build(kernel):
                break
            _rejected[kernel] = "on the faces of the real lattice"
    for fault in faults(comm):
        if comm.rank == 0 and fault not in known:
            warnings.warn(fault, KernelWarning, stacklevel=1)
    return built


def none_left(comm: Communicator) -> KernelError:
    """Collective."""
    advice = "No SIMD path is left, so nothing can be computed. Build distrec with another compiler."
    return KernelError(" ".join([*faults(comm), advice]))


def path_in_use(comm: Communicator) -> str:
    """The widest that is sound in double precision on all ranks, or "none". Collective."""
    with warnings.catch_warnings(action="ignore", category=KernelWarning):
        return choose(comm, lambda kernel: kernel.real_bytes == 8, lambda kernel: kernel.path) or "none"


def faults(comm: Communicator) -> list[str]:
    """A sentence for each kernel that some rank has given up. Collective."""
    reasons = {kernel: reason for rejected in comm.gather(_rejected)[::-1] for kernel, reason in rejected.items()}
    return [su3.PRODUCT_FAULT] * (not all(comm.gather(su3.compiled_product_is_sound()))) + [
        f"The stencil's {kernel.path} path is not used for {kernel.lanes} lanes in {kernel.precision} precision: "
        f"its machine code gave a wrong product {reason}."
        for kernel, reason in reasons.items()
    ]


def _candidates() -> list[Kernel]:
    """This processor's kernels, from the path that DISTREC_SIMD names or else the widest."""
    paths = [path for path, _, _ in _stencil.KERNELS]
    first = os.environ.get("DISTREC_SIMD") or paths[0]
    if first not in paths:
        raise InputError(f"DISTREC_SIMD is {first!r}, but this processor runs only {', '.join(dict.fromkeys(paths))}.")
    return [Kernel(*kernel) for kernel in _stencil.KERNELS[paths.index(first) :]]


def _is_sound(kernel: Kernel) -> bool:
    if fault := _first_fault(kernel):
        _rejected[kernel] = f"on {socket.gethostname()}, with {fault}"
    return kernel not in _rejected


@functools.cache
def _first_fault(kernel: Kernel) -> str | None:
    return selfcheck.first_fault(kernel)
