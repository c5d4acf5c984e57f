"""Files that hold one array, of which each rank reads or writes only its own block."""

import contextlib
import errno
import functools
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.errors import InputError

# Some MPI libraries fail, or silently stop short, near 2 GiB in one call.
_BYTES_PER_CALL = 1 << 28


@dataclass(frozen=True)
class Region:
    """A rank's block within the leading axes of an array in C order. Any further axes are whole."""

    global_shape: tuple[int, ...]
    slices: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(s.stop - s.start for s in self.slices)

    def positions(self) -> Array:
        """The place of each of the block's items in the whole array."""
        indices = np.ix_(*(np.arange(s.start, s.stop) for s in self.slices))
        return np.asarray(np.ravel_multi_index(indices, self.global_shape))


def read_block(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any
) -> Array:
    """This rank's block of the array that starts `offset` bytes into a file. Collective."""
    block = np.empty((*region.shape, *item_shape), dtype)
    view = _View(comm, path, offset, region, math.prod(item_shape) * block.itemsize, writing=False)
    view.transfer(block)
    view.close()
    return block


def read_slabs(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any
) -> Iterator[Array]:
    """As `read_block`, but one index of the first axis at a time, in the same buffer. Run it to its end."""
    slab = np.empty((*region.shape[1:], *item_shape), dtype)
    view = _View(comm, path, offset, region, math.prod(item_shape) * slab.itemsize, writing=False)
    for i in range(max(comm.gather(region.shape[0]))):
        view.transfer(slab if i < region.shape[0] else slab[:0])
        if i < region.shape[0]:
            yield slab
    view.close()


def write_blocks(
    comm: Communicator,
    path: Path,
    header: bytes,
    region: Region,
    blocks: Iterable[Array],
    trailer: bytes = b"",
) -> None:
    """Write a header, the arrays whose blocks the ranks hold, and a trailer. Collective.

    The file takes its name only once it is whole.
    """
    partial, offset = partial_name(path), len(header)
    try:
        with naming(path):
            comm.on_root(lambda: _write_at(partial, "wb", 0, header))
            for block in map(np.ascontiguousarray, blocks):
                item_bytes = math.prod(block.shape[len(region.slices) :]) * block.itemsize
                size = math.prod(region.global_shape) * item_bytes
                if comm.size > 1:
                    comm.on_root(functools.partial(_reserve, partial, offset, size))
                view = _View(comm, partial, offset, region, item_bytes, writing=True)
                view.transfer(block)
                view.close()
                offset += size
            comm.on_root(lambda: _publish(partial, offset, trailer, path))
    except OSError:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()
        raise


def write_text(path: Path, text: str) -> None:
    """Write a small file from this process alone, whole or not at all."""
    write_blocks(Communicator(), path, text.encode(), Region((), ()), [])


def _write_at(path: Path, mode: str, offset: int, data: bytes) -> None:
    with path.open(mode) as file:
        file.seek(offset)
        file.write(data)


def _publish(partial: Path, offset: int, trailer: bytes, path: Path) -> None:
    with partial.open("r+b") as file:
        file.seek(offset)
        file.write(trailer)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def check_writable(path: Path) -> None:
    """Fail now, and not after hours of work, if a file cannot be created."""
    if path.is_dir():
        raise InputError(f"{path} is a directory.")
    with naming(path):
        partial_name(path).touch()
        partial_name(path).unlink()


def partial_name(path: Path) -> Path:
    """The name that a file has while it is being written."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a file error name `path`. That of a full disk names no file by itself."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _reserve(path: Path, offset: int, size: int) -> None:
    """Claim the space now: MPI libraries report a full disk poorly, or not at all."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), offset, size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise


class _View:
    """A rank's region of an array in a file, read or written from start to end. All calls are collective."""

    def __init__(
        self, comm: Communicator, path: Path, offset: int, region: Region, item_bytes: int, *, writing: bool
    ) -> None:
        self._comm, self._path, self._item_bytes, self._writing = comm, path, item_bytes, writing
        self._done = 0
        # MPI's errors do not name their cause, and an open that fails on some ranks only may hang the rest.
        with comm.shared_errors():
            size, needed = path.stat().st_size, offset + math.prod(region.global_shape) * item_bytes
            if size < needed and not writing:
                raise InputError(f"{path} is truncated: it has {size} bytes and should have {needed}.")
            self._file: Any = path.open("r+b" if writing else "rb")
        if comm.size == 1:
            self._file.seek(offset)
            self._types: list[Any] = []
            return
        self._file.close()
        from mpi4py import MPI

        self._types = [item := MPI.BYTE.Create_contiguous(item_bytes).Commit()]
        if math.prod(region.shape):
            starts = [s.start for s in region.slices]
            self._types.append(item.Create_subarray(region.global_shape, region.shape, starts).Commit())
        with self._mpi_errors():
            self._file = MPI.File.Open(comm.mpi, str(path), MPI.MODE_WRONLY if writing else MPI.MODE_RDONLY)
            self._file.Set_view(offset, item, self._types[-1])

    def transfer(self, array: Array) -> None:
        data = array.reshape(-1).view(np.uint8)
        piece, moved = max(1, _BYTES_PER_CALL // self._item_bytes) * self._item_bytes, 0
        for start in range(0, max(self._comm.gather(data.size)), piece):
            moved += self._move(data[start : start + piece])
        with self._comm.shared_errors():
            if moved != data.size:
                raise OSError(errno.EIO, f"only {moved} of {data.size} bytes were transferred", str(self._path))

    def close(self) -> None:
        if not self._types:
            self._file.close()
            return
        with self._mpi_errors():
            if self._writing:
                self._file.Sync()
            self._file.Close()
        for datatype in self._types:
            datatype.Free()

    def _move(self, data: Array) -> int:
        if not self._types:
            return int(self._file.write(data.data) if self._writing else self._file.readinto(data.data))
        from mpi4py import MPI

        status, count = MPI.Status(), data.size // self._item_bytes
        with self._mpi_errors():
            call = self._file.Write_at_all if self._writing else self._file.Read_at_all
            call(self._done, [data, count, self._types[0]], status)
        self._done += count
        return int(status.Get_count(MPI.BYTE)) if count else 0

    @contextlib.contextmanager
    def _mpi_errors(self) -> Iterator[None]:
        from mpi4py import MPI

        try:
            yield
        except MPI.Exception as error:
            raise OSError(errno.EIO, str(error), str(self._path)) from error
