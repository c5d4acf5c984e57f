"""The memory that a solver may use, and the storage for its Krylov basis."""

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.comm.memory import default_budget, resident
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.policy.memory import COMPILED_VECTORS, RESERVE, SMALLEST_BASIS, Allowance, allot, least_bytes
from distrec.krylov.settings import Settings


class Workspace:
    """A solver's allowance, and the storage for its basis. The system commits that only as it is filled.

    Attributes
    ----------
    nested : int
        The linear systems of an outer solver to leave room for.
    allows_single : bool
        Whether the settings allow single precision, and its links fit.
    reserved : int
        The first rows of the storage that hold something else than the basis. New storage has none.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.nested, self.reserved = settings, 0, 0
        self._kind: object = None
        self.allows_single = settings.allows_single
        self.allowance = Allowance(0, 0)
        self.storage: Array = np.zeros((0, 0))

    @property
    def basis(self) -> Array:
        return self.storage[self.reserved :]

    def prepare(self, A: Operator, dtype: np.dtype, recycled_bytes: int = 0) -> Allowance:
        """Be ready for vectors of this operator and type. `recycled_bytes` are in use for U and C. Collective."""
        comm, kind = A.comm, (A.global_size, A.size, dtype, A.hermitian, self.nested)
        if all(comm.gather(kind == self._kind)):
            return self.allowance
        self._kind, self.storage, self.reserved = None, np.zeros((0, 0)), 0
        room = (self._settings.memory or default_budget(comm)) - resident() + recycled_bytes - RESERVE
        room, size = min(comm.gather(room)), max(comm.gather(A.size)) * dtype.itemsize
        needed = least_bytes(self._settings, size, nested=self.nested) + COMPILED_VECTORS * size
        self.allows_single = self._settings.allows_single and room >= needed
        room -= COMPILED_VECTORS * size * (room >= needed and bool(A.compiled()))
        allowance = allot(self._settings, room, size, hermitian=A.hermitian, nested=self.nested)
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
            if not shrink or vectors <= SMALLEST_BASIS:
                raise
            vectors = max(vectors // 3, SMALLEST_BASIS)
        else:
            return storage[: min(comm.gather(vectors))]
