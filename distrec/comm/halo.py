"""The exchange of a block's faces with its neighbours, by PETSc scatter."""

import itertools
from collections.abc import Sequence

import numpy as np

from distrec.arrays import aligned_empty
from distrec.comm import petsc
from distrec.comm.decomposition import DIRECTIONS, Decomposition


class Halo:
    """Buffers for two faces in each split direction, and the scatter between them. All but `progress` is collective.

    For each direction in turn, `send` holds the face for the rank behind, then that for the rank ahead.
    After `begin` and `end`, `received` holds the face from the rank ahead, then that from the rank behind.
    Work done between the two calls overlaps with the transfer.

    Parameters
    ----------
    face_bytes : sequence of int
        The size of a face in each direction, a multiple of 16. PETSc moves it as complex128, whatever it holds.
    """

    def __init__(self, block: Decomposition, face_bytes: Sequence[int]) -> None:
        self._stopwatch, self._mpi = block.comm.stopwatch, block.comm.mpi
        faces = list(itertools.product([mu for mu in DIRECTIONS if block.grid[mu] > 1], (1, -1)))
        sizes = [face_bytes[mu] // 16 for mu, _ in faces]
        self.send, self.received = aligned_empty((sum(sizes),)), aligned_empty((sum(sizes),))
        self.send[...] = 0
        self._from, self._to = (petsc.vec(block.comm, data, "the halo") for data in (self.send, self.received))

        first = self._from.getOwnershipRange()[0]
        starts = block.comm.gather(first + np.cumsum([0, *sizes]))
        wanted = np.concatenate(
            [starts[block.neighbour(*face)][i] + np.arange(sizes[i]) for i, face in enumerate(faces)]
        )
        PETSc = petsc.load()
        sources = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=block.comm.mpi)
        targets = PETSc.IS().createStride(wanted.size, first, 1, comm=block.comm.mpi)
        self._scatter = PETSc.Scatter().create(self._from, sources, self._to, targets)
        sources.destroy()
        targets.destroy()

    def begin(self) -> None:
        with self._stopwatch("halo_wait"):
            self._scatter.begin(self._from, self._to)

    def progress(self) -> None:
        """Let the transfer go on, without waiting. Most MPI libraries move a long message only within a call."""
        with self._stopwatch("halo_wait"):
            self._mpi.Iprobe()

    def end(self) -> None:
        with self._stopwatch("halo_wait"):
            self._scatter.end(self._from, self._to)

    def close(self) -> None:
        for item in (self._scatter, self._from, self._to):
            item.destroy()
