"""The matrix in a file."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from distrec.comm.communicator import Communicator
from distrec.comm.region import row_range
from distrec.errors import InputError
from distrec.matrices.containers import Arrays, named, pickled, read_arrays
from distrec.matrices.operators import MatrixOperator, check_square, from_rows, working_type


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

    `variable` names one of several, and `scalars` the type of the values in a PETSc file.
    """
    A = _choose(path, read_arrays(path, scalars), variable)
    check_square(A.shape, f"the matrix in {path}")
    A = scipy.sparse.csr_array(A.astype(working_type(A.dtype, str(path)), copy=False))
    if not np.isfinite(A.data).all():
        raise InputError(f"{path} has entries that are NaN or infinite.")
    return A.real.copy() if A.dtype.kind == "c" and not A.data.imag.any() else A


def _choose(path: Path, found: Arrays, variable: str | None) -> Any:
    if "" in found:
        return found[""]
    for name, A in found.items():
        if A.dtype == object and variable in (None, name):  # that is how numpy.savez stores a sparse matrix
            raise pickled(f"{name} in {path}")
    found = {name: A for name, A in found.items() if A.ndim == 2}
    if variable is not None or "Problem.A" in found:
        return named(path, found, variable or "Problem.A", "matrix")
    square = [name for name, A in found.items() if A.shape[0] == A.shape[1] and (A.shape[0] > 1 or len(found) == 1)]
    if len(square) > 1:
        raise InputError(f"{path} holds the square matrices {', '.join(square)}. Name one with `variable`.")
    if not square:
        raise InputError(f"{path} holds no square matrix.")
    return found[square[0]]
