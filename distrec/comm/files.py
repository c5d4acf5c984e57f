"""Files that hold one array, of which each rank reads or writes only its own block."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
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


def read_block(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any
) -> Array:
    """This rank's block of the array that starts `offset` bytes into a file. Collective."""
    block = np.empty((*region.shape, *item_shape), dtype)
    item_bytes = math.prod(item_shape) * block.itemsize
    needed = offset + math.prod(region.global_shape) * item_bytes
    size = comm.on_root(lambda: path.stat().st_size)
    if size < needed:
        raise InputError(f"{path} is truncated: it has {size} bytes and should have {needed}.")
    _transfer(comm, path, offset, region, block, item_bytes, writing=False)
    return block


def write_blocks(comm: Communicator, path: Path, header: bytes, region: Region, block: Array) -> None:
    """Write a header and then the array whose blocks the ranks hold. Collective.

    The file takes its name only once it is whole.
    """
    block = np.ascontiguousarray(block)
    item_bytes = math.prod(block.shape[len(region.slices) :]) * block.itemsize
    partial = partial_name(path)

    def start() -> None:
        with naming(path), partial.open("wb") as file:
            file.write(header)
            _reserve(file.fileno(), len(header) + math.prod(region.global_shape) * item_bytes)

    try:
        comm.on_root(start)
        _transfer(comm, partial, len(header), region, block, item_bytes, writing=True)
        comm.on_root(lambda: partial.replace(path))
    except OSError:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()
        raise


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


def _reserve(descriptor: int, size: int) -> None:
    """Claim the space now: MPI libraries report a full disk poorly, or not at all."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


def _transfer(
    comm: Communicator, path: Path, offset: int, region: Region, block: Array, item_bytes: int, *, writing: bool
) -> None:
    data = block.reshape(-1).view(np.uint8)
    if comm.size > 1:
        moved = _transfer_by_mpi(comm, path, offset, region, data, item_bytes, writing)
    else:
        with naming(path), path.open("r+b" if writing else "rb") as file:
            file.seek(offset)
            moved = file.write(data.data) if writing else file.readinto(data.data)
            if writing:
                file.flush()
                os.fsync(file.fileno())
    with comm.shared_errors():
        if moved != data.size:
            raise OSError(errno.EIO, f"only {moved} of {data.size} bytes were transferred", str(path))


def _transfer_by_mpi(
    comm: Communicator, path: Path, offset: int, region: Region, data: Array, item_bytes: int, writing: bool
) -> int:
    from mpi4py import MPI

    # MPI's errors do not name their cause, and an open that fails on some ranks only may hang the rest.
    with comm.shared_errors():
        path.open("r+b" if writing else "rb").close()
    item = MPI.BYTE.Create_contiguous(item_bytes).Commit()
    view = item
    if data.size:
        view = item.Create_subarray(region.global_shape, region.shape, [s.start for s in region.slices]).Commit()
    piece = max(1, _BYTES_PER_CALL // item_bytes) * item_bytes
    moved, status = 0, MPI.Status()
    try:
        file = MPI.File.Open(comm.mpi, str(path), MPI.MODE_WRONLY if writing else MPI.MODE_RDONLY)
        file.Set_view(offset, item, view)
        call = file.Write_at_all if writing else file.Read_at_all
        for start in range(0, max(comm.gather(data.size)), piece):
            part = data[start : start + piece]
            call(min(start, data.size) // item_bytes, [part, part.size // item_bytes, item], status)
            moved += status.Get_count(MPI.BYTE) if part.size else 0
        if writing:
            file.Sync()
        file.Close()
    except MPI.Exception as error:
        raise OSError(errno.EIO, str(error), str(path)) from error
    if view is not item:
        view.Free()
    item.Free()
    return moved
