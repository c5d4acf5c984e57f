"""Files of arrays, of which each rank reads or writes only its own block."""

import contextlib
import ctypes
import errno
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.region import Region
from distrec.comm.transfer import Transfer
from distrec.errors import InputError


def read_block(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any
) -> Array:
    """This rank's block of the array that starts `offset` bytes into a file. Collective."""
    (block,) = read_blocks(comm, path, offset, region, item_shape, dtype, 1)
    return block


def read_blocks(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any, count: int
) -> Iterator[Array]:
    """As `read_block`, for `count` arrays in turn and in the same buffer. Run it to its end."""
    block = np.empty((*region.shape, *item_shape), dtype)
    transfer = Transfer(comm, path, offset, region, math.prod(item_shape) * block.itemsize, count, writing=False)
    for _ in range(count):
        transfer.move(block)
        yield block
    transfer.finish()


def read_slabs(
    comm: Communicator, path: Path, offset: int, region: Region, item_shape: tuple[int, ...], dtype: Any
) -> Iterator[Array]:
    """As `read_block`, but one index of the first axis at a time, in the same buffer. Run it to its end.

    The ranks' regions may overlap.
    """
    slab = np.empty((*region.shape[1:], *item_shape), dtype)
    transfer = Transfer(comm, path, offset, region, math.prod(item_shape) * slab.itemsize, 1, writing=False)
    shapes = comm.gather(region.shape)
    for i in range(max(shape[0] for shape in shapes)):
        transfer.move(slab if i < region.shape[0] else slab[:0])
        if i < region.shape[0]:
            yield slab
    transfer.finish(whole=sum(map(math.prod, shapes)) == math.prod(region.global_shape))


def write_blocks(
    comm: Communicator,
    path: Path,
    header: bytes,
    region: Region,
    blocks: Sequence[Any],
    as_stored: Callable[[Any], Array] = np.asarray,
    trailer: bytes = b"",
) -> int:
    """Write a header, arrays of one type whose blocks the ranks hold, and a trailer. Collective.

    `as_stored` converts each block when its turn comes. The file takes its name only once it is whole, and has
    been read back. Returns the arrays' checksum.
    """
    block = as_stored(blocks[0])
    item_bytes = math.prod(block.shape[len(region.slices) :]) * block.itemsize
    end = len(header) + len(blocks) * math.prod(region.global_shape) * item_bytes
    with _drafting(path, cleans=comm.rank == 0) as partial:
        comm.on_root(lambda: _create(partial, end + len(trailer)))
        transfer = Transfer(comm, partial, len(header), region, item_bytes, len(blocks), writing=True)
        for i in range(len(blocks)):
            block = as_stored(blocks[i]) if i else block
            transfer.move(np.ascontiguousarray(block))
        checksum = transfer.finish()
        comm.on_root(lambda: _publish(partial, {0: header, end: trailer}, path))
    return checksum


def write_text(path: Path, text: str) -> None:
    """Write a small file from this process alone, whole or not at all."""
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    with _drafting(path, cleans=True) as partial:
        _create(partial, 0)
        _publish(partial, {0: data}, path)


@contextlib.contextmanager
def _drafting(path: Path, *, cleans: bool) -> Iterator[Path]:
    """The name under which to write a file. A failure leaves nothing under it."""
    try:
        with naming(path):
            yield partial_name(path)
    except OSError:
        if cleans:
            with contextlib.suppress(OSError):
                partial_name(path).unlink()
        raise


def _create(path: Path, size: int) -> None:
    """An empty file, with its space claimed where that is cheap: MPI libraries do not tell why a write failed.

    posix_fallocate would not do. Where the file system cannot claim space, it writes a byte to each page.
    """
    with path.open("wb") as file:
        if size and sys.platform == "linux":
            fallocate = ctypes.CDLL(None, use_errno=True).fallocate
            failed = fallocate(file.fileno(), 0, ctypes.c_long(0), ctypes.c_long(size))
            if failed and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
                raise OSError(code, os.strerror(code))


def _publish(partial: Path, pieces: dict[int, bytes], path: Path) -> None:
    """Write these bytes at their offsets, and give the file its name so that a crash cannot undo it."""
    with partial.open("r+b") as file:
        for offset, data in pieces.items():
            file.seek(offset)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    with contextlib.suppress(OSError):  # not every file system can sync a directory
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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
