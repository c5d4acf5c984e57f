"""Moving each rank's block of the arrays in a file, and proving that they moved.

MPI libraries may report a whole transfer after the system refused it. So each ends with a comparison: the checksum
of the blocks in memory against that of the file, of which each rank reads one contiguous share by itself.
"""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.comm import checksum
from distrec.comm.communicator import Communicator
from distrec.comm.region import Region, row_range
from distrec.errors import InputError

# Some MPI libraries fail, or silently stop short, near 2 GiB in one call.
_BYTES_PER_CALL = 1 << 28
# Open MPI adds a suffix to a file's name in a buffer of 256 bytes, and aborts if that overflows.
_LONGEST_MPI_PATH = 200


class Transfer:
    """A rank's region of `count` arrays that follow each other in a file, from start to end. All calls are collective.

    The file is opened once, and must exist.
    """

    def __init__(
        self, comm: Communicator, path: Path, offset: int, region: Region, item_bytes: int, count: int, *, writing: bool
    ) -> None:
        self._comm, self._path, self._offset, self._writing = comm, path, offset, writing
        self._item_bytes, self._array_items, self._count = item_bytes, math.prod(region.global_shape), count
        self._positions, self._done, self._checksum = region.positions().ravel(), 0, 0
        # MPI's errors do not name their cause, and an open that fails on some ranks only may hang the rest.
        with comm.shared_errors():
            size, needed = path.stat().st_size, offset + count * self._array_items * item_bytes
            if size < needed and not writing:
                raise InputError(f"{path} is truncated: it has {size} bytes and should have {needed}.")
            self._file: _PlainFile | _MpiFile = _PlainFile(comm, path, offset, item_bytes, writing)
        if comm.size > 1 and all(comm.gather(_mpi_can_open(path))):
            self._file.abandon()
            self._file = _MpiFile(comm, path, offset, region, item_bytes, writing)

    def move(self, array: Array) -> None:
        """Read or write the next items, which lie within one of the arrays. `array` is contiguous."""
        data = array.reshape(-1).view(np.uint8)
        index, first = divmod(self._done, max(len(self._positions), 1))
        positions = index * self._array_items + self._positions[first : first + data.size // self._item_bytes]
        self._file.move(data, positions)
        self._done += len(positions)
        if self._verifies:
            self._checksum += checksum.of_items(data, positions)

    def finish(self, *, whole: bool = True) -> int:
        """Close the file, and return the checksum of what was written.

        `whole` says that the ranks' regions hold each item once. If not, each rank verifies its own items.
        """
        self._file.close()
        if not self._verifies:
            return 0
        comm, found = self._comm, 0
        share = row_range(self._count * self._array_items, comm.rank, comm.size)
        comm.gather(None)  # all have closed the file
        with comm.shared_errors():
            for items in [share] if whole else _runs(self._positions):
                found += checksum.of_file(self._path, self._offset, self._item_bytes, items)
        moved, stored = map(checksum.combined, zip(*comm.gather((self._checksum, found)), strict=True))
        if moved != stored:
            fault = (
                "what was written does not read back, so the disk is full, over quota or failing"
                if self._writing
                else "two readings differ, so the file is being changed or the disk is failing"
            )
            raise OSError(errno.EIO, fault, str(self._path))
        return moved

    @property
    def _verifies(self) -> bool:
        """A plain read reports its own errors."""
        return self._writing or isinstance(self._file, _MpiFile)


def _mpi_can_open(path: Path) -> bool:
    """ROMIO takes what comes before a colon for the name of a file system."""
    name = str(path.absolute())
    return ":" not in name and name.isprintable() and len(os.fsencode(name)) <= _LONGEST_MPI_PATH


def _runs(positions: Array) -> Iterator[slice]:
    """The stretches of consecutive numbers."""
    starts = np.flatnonzero(np.diff(positions, prepend=-2) != 1).tolist()
    for start, stop in zip(starts, [*starts[1:], len(positions)], strict=False):
        yield slice(int(positions[start]), int(positions[stop - 1]) + 1)


class _PlainFile:
    """Each rank moves its own stretches of the file."""

    def __init__(self, comm: Communicator, path: Path, offset: int, item_bytes: int, writing: bool) -> None:
        self._comm, self._offset, self._item_bytes, self._writing = comm, offset, item_bytes, writing
        self._file: Any = path.open("r+b" if writing else "rb", buffering=0)

    def move(self, data: Array, positions: Array) -> None:
        call, done = self._file.write if self._writing else self._file.readinto, 0
        with self._comm.shared_errors():
            for run in _runs(positions):
                self._file.seek(self._offset + run.start * self._item_bytes)
                end = done + (run.stop - run.start) * self._item_bytes
                while done < end:
                    if not (moved := call(data[done:end].data)):
                        raise OSError(errno.EIO, "the file ends too soon", self._file.name)
                    done += moved

    def abandon(self) -> None:
        self._file.close()

    def close(self) -> None:
        with self._comm.shared_errors(), self._file:
            if self._writing:
                os.fsync(self._file.fileno())


class _MpiFile:
    """MPI's collective calls, which gather the ranks' short stretches into long ones."""

    def __init__(
        self, comm: Communicator, path: Path, offset: int, region: Region, item_bytes: int, writing: bool
    ) -> None:
        from mpi4py import MPI

        self._comm, self._path, self._item_bytes, self._writing = comm, path, item_bytes, writing
        self._done = 0
        self._types = [item := MPI.BYTE.Create_contiguous(item_bytes).Commit()]
        if math.prod(region.shape):
            starts = [s.start for s in region.slices]
            self._types.append(item.Create_subarray(region.global_shape, region.shape, starts).Commit())
        with self._errors():
            self._file = MPI.File.Open(comm.mpi, str(path.absolute()), MPI.MODE_WRONLY if writing else MPI.MODE_RDONLY)
            self._file.Set_view(offset, item, self._types[-1])

    def move(self, data: Array, _positions: Array) -> None:
        call = self._file.Write_at_all if self._writing else self._file.Read_at_all
        piece = max(1, _BYTES_PER_CALL // self._item_bytes) * self._item_bytes
        for start in range(0, max(self._comm.gather(data.size)), piece):
            part = data[start : start + piece]
            with self._errors():
                call(self._done, [part, part.size // self._item_bytes, self._types[0]])
            self._done += part.size // self._item_bytes

    def close(self) -> None:
        with self._errors():
            if self._writing:
                self._file.Sync()
            self._file.Close()
        for datatype in self._types:
            datatype.Free()

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        """The ranks that did not fail may still be inside MPI's call, so this error is not shared."""
        from mpi4py import MPI

        try:
            yield
        except MPI.Exception as error:
            raise OSError(errno.EIO, str(error), str(self._path)) from error
