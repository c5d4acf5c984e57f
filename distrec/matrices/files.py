"""Matrix files, recognised by their content: Matrix Market, NumPy and SciPy, PETSc binary, and MATLAB."""

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from distrec.comm.communicator import Communicator
from distrec.comm.layout import row_range
from distrec.errors import InputError
from distrec.matrices import market
from distrec.matrices.operators import MatrixOperator, check_square, from_rows, working_type

_PETSC_MATRIX = 1211216
_MATLAB_NUMBERS = re.compile(rb"double|single|logical|u?int\d+")


def load(comm: Communicator, path: Path, variable: str | None = None) -> MatrixOperator:
    """The operator in a file. Rank 0 reads it and deals out the rows. Collective."""
    parts = None
    with comm.shared_errors():
        if comm.rank == 0:
            A = read_matrix(path, variable)
            parts = [A[row_range(A.shape[0], rank, comm.size)] for rank in range(comm.size)]
    return from_rows(comm, comm.deal(parts))


def read_matrix(path: Path, variable: str | None = None) -> scipy.sparse.csr_array:
    """The square matrix in a file, in double precision. `variable` names one of several in a MATLAB file."""
    name, reader = _recognise(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = reader(path)
        A = _choose(path, found, variable) if isinstance(found, dict) else found
        check_square(A.shape, f"the matrix in {path}")
        A = scipy.sparse.csr_array(_validated(A).astype(working_type(A.dtype, str(path)), copy=False))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the readers raise all kinds of errors for a damaged file
        raise InputError(f"{path} looks like {name}, but is damaged or truncated: {error}") from None
    if not np.isfinite(A.data).all():
        raise InputError(f"{path} has entries that are NaN or infinite.")
    return A.real.copy() if A.dtype.kind == "c" and not A.data.imag.any() else A


def _validated(A: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and would read outside its arrays."""
    if hasattr(A, "check_format"):
        A.check_format(full_check=True)
    return A


def _recognise(path: Path) -> tuple[str, Callable[[Path], Any]]:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"MATLAB 7.3"):
        return "a MATLAB v7.3 file", _read_matlab_hdf5
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "a MATLAB file", _read_matlab
    if head.startswith(b"PK"):
        return "a .npz file", _read_npz
    if head.startswith(b"\x93NUMPY"):
        return "a .npy file", np.load
    if _PETSC_MATRIX in (int.from_bytes(head[:4]), int.from_bytes(head[:8])):
        return "a PETSc binary file", _read_petsc
    if head.startswith((b"\x1f\x8b", b"BZh")) or b"%matrixmarket" in head.lower().replace(b"\0", b""):
        return "a Matrix Market file", market.read
    raise InputError(f"{path} is not a Matrix Market, .npz, .npy, PETSc binary or MATLAB file.")


def _choose(path: Path, found: dict[str, Any], variable: str | None) -> Any:
    if variable is not None:
        if variable not in found:
            raise InputError(f"{path} has no matrix {variable!r}. It has: {', '.join(found) or 'none'}.")
        return found[variable]
    if "Problem.A" in found:
        return found["Problem.A"]
    square = [name for name, A in found.items() if A.shape[0] == A.shape[1] and (A.shape[0] > 1 or len(found) == 1)]
    if len(square) > 1:
        raise InputError(f"{path} holds the square matrices {', '.join(square)}. Name one with `variable`.")
    if not square:
        raise InputError(f"{path} holds no square matrix.")
    return found[square[0]]


def _read_npz(path: Path) -> Any:
    with np.load(path) as archive:
        if "format" not in archive:
            return {name: archive[name] for name in archive if archive[name].ndim == 2}
    return scipy.sparse.load_npz(path)


def _read_petsc(path: Path) -> Any:
    """Big-endian: a class number, the shape, the count of entries, row lengths, columns and values.

    The file does not say which integers and scalars its PETSc had, so its size has to.
    """
    with path.open("rb") as file:
        integer = ">i4" if int.from_bytes(file.read(4)) == _PETSC_MATRIX else ">i8"
        file.seek(0)
        _, m, n, count = np.fromfile(file, integer, 4).tolist()
        dense = count == -1
        count = m * n if dense else count
        start = file.tell() + (0 if dense else (m + count) * np.dtype(integer).itemsize)
        size = path.stat().st_size
        fitting = [
            kind
            for kind in (">f8", ">c16")
            if _ends_object(file, start + count * np.dtype(kind).itemsize, size, integer)
        ]
        if min(m, n, count) < 0 or not fitting:
            raise ValueError(f"its size does not fit {count} entries in double precision")
        if dense:
            file.seek(start)
            return np.fromfile(file, fitting[0], count).reshape(m, n)
        file.seek(4 * np.dtype(integer).itemsize)
        lengths, columns = np.fromfile(file, integer, m), np.fromfile(file, integer, count)
        values = np.fromfile(file, fitting[0], count)
    native = values.astype(values.dtype.newbyteorder("="))
    return scipy.sparse.csr_array((native, columns.astype(np.int64), np.cumsum([0, *lengths])), shape=(m, n))


def _ends_object(file: Any, position: int, size: int, integer: str) -> bool:
    """Whether the file ends here, or another PETSc object, such as a right-hand side, begins."""
    if not 0 <= position < size:
        return position == size
    file.seek(position)
    return abs(int.from_bytes(file.read(np.dtype(integer).itemsize)) - _PETSC_MATRIX) < 16


def _read_matlab(path: Path) -> dict[str, Any]:
    def matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if scipy.sparse.issparse(value) or (np.ndim(value) == 2 and value.dtype.kind in "biufc"):
            yield name, value
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from matrices(f"{name}.{field}", value[field].item())

    with path.open("rb") as file:
        return dict(pair for item in scipy.io.loadmat(file).items() for pair in matrices(*item))


def _read_matlab_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    def numbers(dataset: Any) -> Any:
        raw = dataset[()]
        return raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw

    found = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not _MATLAB_NUMBERS.fullmatch(np.bytes_(item.attrs.get("MATLAB_class", ""))):
            return
        if "MATLAB_sparse" in item.attrs:
            starts = item["jc"][()].astype(np.int64)
            data, rows = (numbers(item["data"]), item["ir"][()]) if "data" in item else (np.zeros(0), np.zeros(0))
            shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
            found[name.replace("/", ".")] = scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        elif item.ndim == 2:
            found[name.replace("/", ".")] = numbers(item).T  # MATLAB stores columns first

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found
