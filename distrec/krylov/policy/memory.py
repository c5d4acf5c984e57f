"""Sharing a rank's memory between the Krylov basis, the recycled space and an outer solver."""

from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.comm.memory import default_budget, resident, spell_bytes
from distrec.errors import InputError
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.lanczos import MOST_STEPS
from distrec.krylov.settings import Settings

# Vectors outside the basis and the recycled space: b, x, the fingerprint, and the polynomial's work space.
WORK_VECTORS = 12
# Beyond this many steps, a restart is cheaper than the orthogonalisation and the Schur forms.
LONGEST_CYCLE = 1000
_LONGEST_OUTER_CYCLE = 100
# An outer solver's own vectors and those of its preconditioner.
OUTER_WORK_VECTORS = 16
_SMALLEST_BASIS = 6
# U gets memory only once the basis has this many vectors.
_USEFUL_BASIS = 40
# Bytes for small matrices and the buffers of BLAS.
RESERVE = 16 << 20


@dataclass(frozen=True)
class Allowance:
    """Vectors in the Krylov basis and in U, and steps in a cycle of the outer solver."""

    basis: int
    recycled: int
    outer: int = 0


def fewest_vectors(settings: Settings, *, nested: bool) -> int:
    """Those without which the solver cannot run."""
    if settings.steps:
        return WORK_VECTORS + settings.steps + 1 + 2 * settings.most_recycled
    basis = min(_SMALLEST_BASIS, settings.max_basis or _SMALLEST_BASIS)
    return WORK_VECTORS + basis + nested * (OUTER_WORK_VECTORS + 2 * _SMALLEST_BASIS)


def allot(settings: Settings, room: float, vector_bytes: int, *, hermitian: bool, nested: bool) -> Allowance:
    """What fits in `room` bytes. The basis comes first: a restart costs more than a smaller U."""
    vectors, fewest = int(room // max(vector_bytes, 1)), fewest_vectors(settings, nested=nested)
    if vectors < fewest:
        advice = "Lower steps or recycle, or use more ranks" if settings.steps else "Use more ranks"
        raise InputError(
            f"the problem does not fit in memory: a rank needs at least {spell_bytes(fewest * vector_bytes - room)} "
            f"more than its budget. {advice}, or raise `memory` in [solver] if the machine has it."
        )
    spare, k = vectors - WORK_VECTORS - nested * OUTER_WORK_VECTORS, settings.most_recycled
    if settings.steps:
        return Allowance(settings.steps + 1, k)
    outer = min(_LONGEST_OUTER_CYCLE, max(_SMALLEST_BASIS, spare // 4)) if nested else 0
    spare -= 2 * outer
    longest = MOST_STEPS if hermitian else LONGEST_CYCLE
    wanted = min(settings.max_basis or longest + 3, settings.max_steps + 3)
    k = min(k, max(spare - min(wanted, _USEFUL_BASIS), 0) // 2)
    return Allowance(min(wanted, spare - 2 * k), k, outer)


class Workspace:
    """A solver's allowance, and the storage for its basis. The system commits that only as it is filled."""

    def __init__(self, settings: Settings, nested: bool) -> None:
        self._settings, self._nested = settings, nested
        self._kind: object = None
        self.allowance = Allowance(0, 0)
        self.storage: Array = np.zeros((0, 0))

    def prepare(self, A: Operator, dtype: np.dtype, recycled_bytes: int = 0) -> Allowance:
        """Be ready for vectors of this operator and type. `recycled_bytes` are in use for U and C. Collective."""
        comm, kind = A.comm, (A.global_size, A.size, dtype, A.hermitian)
        if all(comm.gather(kind == self._kind)):
            return self.allowance
        self._kind, self.storage = None, np.zeros((0, 0))
        room = (self._settings.memory or default_budget(comm)) - resident() + recycled_bytes - RESERVE
        room, size = min(comm.gather(room)), max(comm.gather(A.size)) * dtype.itemsize
        allowance = allot(self._settings, room, size, hermitian=A.hermitian, nested=self._nested)
        self.storage = _reserve(
            comm, min(allowance.basis, A.global_size + 4), A.size, dtype, shrink=not self._settings.steps
        )
        self._kind, self.allowance = kind, allowance
        return allowance


def _reserve(comm: Communicator, vectors: int, size: int, dtype: np.dtype, *, shrink: bool) -> Array:
    """A system that refuses to promise memory before it is used gets asked for less."""
    while True:
        try:
            storage = aligned_empty((vectors, size), dtype)
        except MemoryError:
            if not shrink or vectors <= _SMALLEST_BASIS:
                raise
            vectors = max(vectors // 3, _SMALLEST_BASIS)
        else:
            return storage[: min(comm.gather(vectors))]
