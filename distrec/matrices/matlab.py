"""MATLAB's files, of versions 4, 5 to 7, and 7.3."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

_NUMBERS = re.compile(rb"double|single|logical|u?int\d+")


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 7.3") or _is_version_4(head)


def _is_version_4(head: bytes) -> bool:
    """It has no mark. It begins with a code of four digits, two extents, a flag, and a name with its length."""
    for thousands, order in enumerate("<>" if len(head) > 20 else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
        plausible = min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 100
        if plausible and re.fullmatch(f"{thousands}0[0-5][0-2]", f"{code:04d}"):
            return bool(re.fullmatch(rb"\w+\0", head[20 : 20 + length]))
    return False


def read(path: Path) -> dict[str, Any]:
    """The arrays of numbers by name. Those in a struct have names such as Problem.A."""
    with path.open("rb") as file:
        newest = file.read(10) == b"MATLAB 7.3"
        file.seek(0)
        if newest:
            return _read_hdf5(file)
        return dict(pair for item in scipy.io.loadmat(file).items() for pair in _arrays(*item))


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if scipy.sparse.issparse(value) or (np.ndim(value) >= 2 and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())


def _read_hdf5(stream: Any) -> dict[str, Any]:
    import h5py

    def numbers(dataset: Any) -> Any:
        raw = dataset[()]
        return raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw

    found = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not _NUMBERS.fullmatch(np.bytes_(item.attrs.get("MATLAB_class", ""))):
            return
        if "MATLAB_sparse" in item.attrs:
            starts = item["jc"][()].astype(np.int64)
            data, rows = (numbers(item["data"]), item["ir"][()]) if "data" in item else (np.zeros(0), np.zeros(0))
            shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
            found[name.replace("/", ".")] = scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        elif item.ndim >= 2:
            found[name.replace("/", ".")] = numbers(item).T  # MATLAB stores columns first

    # Given a name, HDF5 would insist on a lock, which many parallel file systems cannot give.
    with h5py.File(stream, "r") as file:
        file.visititems(visit)
    return found
