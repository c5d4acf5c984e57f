"""Matrix files, recognised by their content: Matrix Market, NumPy and SciPy, PETSc binary, and MATLAB."""

import errno
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from distrec.comm.communicator import Communicator
from distrec.comm.region import row_range
from distrec.errors import InputError
from distrec.matrices import market, petsc_binary
from distrec.matrices.operators import MatrixOperator, check_square, from_rows, working_type

_MATLAB_NUMBERS = re.compile(rb"double|single|logical|u?int\d+")


def load(comm: Communicator, path: Path, variable: str | None = None, scalars: str | None = None) -> MatrixOperator:
    """The operator in a file. Rank 0 reads it and deals out the rows. Collective."""
    parts = None
    with comm.shared_errors():
        if comm.rank == 0:
            A = read_matrix(path, variable, scalars)
            parts = (A[row_range(A.shape[0], rank, comm.size)] for rank in range(comm.size))
    return from_rows(comm, comm.deal(parts))


def read_matrix(path: Path, variable: str | None = None, scalars: str | None = None) -> scipy.sparse.csr_array:
    """The square matrix in a file, in double precision.

    `variable` names one of several in a MATLAB file, and `scalars` the type of the values in a PETSc file.
    """
    name, reader = _recognise(path, scalars)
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
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # the system's fault, not the file's
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(f"{path} looks like {name}, but is damaged or truncated: {error}") from None
    if not np.isfinite(A.data).all():
        raise InputError(f"{path} has entries that are NaN or infinite.")
    return A.real.copy() if A.dtype.kind == "c" and not A.data.imag.any() else A


def _validated(A: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and would read outside its arrays."""
    if hasattr(A, "check_format"):
        A.check_format(full_check=True)
    return A


def _recognise(path: Path, scalars: str | None) -> tuple[str, Callable[[Path], Any]]:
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
    if petsc_binary.recognises(head):
        return "a PETSc binary file", functools.partial(petsc_binary.read, scalars=scalars)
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

    # Given a name, HDF5 would insist on a lock, which many parallel file systems cannot give.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        file.visititems(visit)
    return found
