"""Functions at an eigenvalue that is 0 up to rounding."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from support import global_error, relative_error
from sweep import generator, graph

from distrec import ConvergenceWarning, InputError, Power, RecycledFOM, apply
from distrec.comm.region import row_range
from distrec.matrices.operators import from_rows

RNG = np.random.default_rng(0)
W = graph(RNG, 150) + np.eye(150, k=1) + np.eye(150, k=-1)
LAPLACIAN, SAMPLES, B = -generator(W), RNG.normal(size=(150, 20)), RNG.normal(size=(4, 150))


def power(A, p, weights=1.0):
    """That of A/weights, row by row, for a symmetric A."""
    root = np.sqrt(weights * np.ones(len(A)))
    z, X = np.linalg.eigh(A / np.outer(root, root))
    return (X / root[:, None]) * np.where(z > 1e-11, z, 0) ** p @ (X.T * root)


def covariance_root():
    U, s, _ = np.linalg.svd(SAMPLES, full_matrices=False)
    return U * s @ U.T


@pytest.mark.parametrize("p", [0.1, 0.5, 1.5])
@pytest.mark.parametrize(
    ("A", "weights"),
    [
        (LAPLACIAN, 1.0),
        (LAPLACIAN, LAPLACIAN.diagonal()),
        (scipy.linalg.block_diag(-generator(W[:70, :70]), -generator(W[70:, 70:])), 1.0),
        (SAMPLES @ SAMPLES.T, 1.0),
    ],
    ids=["laplacian", "random walk", "two components", "covariance"],
)
def test_positive_powers_in_a_sequence(A, weights, p):
    solver, F = RecycledFOM(Power(p), recycle=8), power(A, p, weights)
    for b in B:
        result = solver.apply(A / np.reshape(weights, (-1, 1)), b)
        assert result.converged
        assert result.x.dtype == float
        assert relative_error(result.x, F @ b) < 1e-10


def test_a_large_periodic_laplacian_by_lanczos():
    m = 64
    ring = scipy.sparse.csr_array(-generator(np.roll(np.eye(m), 1, 0) + np.roll(np.eye(m), -1, 0)))
    b, waves = RNG.random((m, m)), 2 - 2 * np.cos(2 * np.pi * np.arange(m) / m)
    result = apply("sqrt", scipy.sparse.kronsum(ring, ring), b.ravel())
    assert result.converged
    assert (
        relative_error(result.x, scipy.fft.ifft2(np.sqrt(waves + waves[:, None]) * scipy.fft.fft2(b)).ravel()) < 1e-10
    )


@pytest.mark.parametrize(
    "stored",
    [
        lambda C: C.astype(np.float32),
        lambda C: scipy.sparse.csr_array(C.astype(np.float32)),
        lambda C: aslinearoperator(C.astype(np.float32)),
        lambda C: C.astype(np.float32).astype(float),
        lambda C: np.char.mod("%.7e", C).astype(float),
        lambda C: C.astype(np.float32) * (1 + np.triu(np.full_like(C, 1e-7, np.float32))),
    ],
    ids=["dense", "sparse", "operator", "widened", "printed", "not quite symmetric"],
)
def test_single_precision_data_give_what_they_allow(stored):
    C, exact = stored(SAMPLES @ SAMPLES.T), covariance_root() @ B[0]
    result = apply("sqrt", C, B[0], rtol=3e-3)
    assert result.converged
    assert relative_error(result.x, exact) < 3e-3
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = apply("sqrt", C, B[0])
    assert relative_error(result.x, exact) < result.error_estimate < 3e-3


@pytest.mark.mpi
def test_single_precision_data_on_any_ranks(comm):
    mine = row_range(150, comm.rank, comm.size)
    A = from_rows(comm, scipy.sparse.csr_array((SAMPLES @ SAMPLES.T).astype(np.float32)[mine]))
    result = apply("sqrt", A, B[0, mine], rtol=3e-3)
    A.close()
    assert result.converged
    assert global_error(comm, result.x, (covariance_root() @ B[0])[mine]) < 3e-3


@pytest.mark.parametrize(("dtype", "shift"), [(float, 1e-9), (np.float32, 1e-3)])
def test_a_truly_negative_eigenvalue_is_refused(dtype, shift):
    with pytest.raises(InputError, match="branch cut"):
        apply("sqrt", (LAPLACIAN - shift * np.eye(150)).astype(dtype), B[0])


@pytest.mark.parametrize("singularity", [0, 1])
def test_a_callable_claims_no_more_than_it_has(singularity):
    def f(X):
        return scipy.linalg.expm(-scipy.linalg.sqrtm(X - singularity * np.eye(len(X))))

    A, exact = LAPLACIAN + singularity * np.eye(150), scipy.linalg.expm(-power(LAPLACIAN, 0.5)) @ B[0]
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = apply(f, A, B[0])
    assert relative_error(result.x, exact) < result.error_estimate < 1e-6
    assert relative_error(apply(f, A, B[0], rtol=1e-5).x, exact) < 1e-5
    assert apply(scipy.linalg.cosm, A, B[0]).converged


@pytest.mark.parametrize("digits", [5, 10, 12])
def test_printed_entries(digits):
    rtol = 30 * 10 ** (-digits / 2)
    result = apply("sqrt", np.char.mod(f"%.{digits}g", SAMPLES @ SAMPLES.T).astype(float), B[0], rtol=rtol)
    assert result.converged
    assert relative_error(result.x, covariance_root() @ B[0]) < rtol


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize(
    ("f", "A"), [("sqrt", np.eye(2, k=-1)), ("sqrt", np.eye(5, k=1)), (Power(0.1), np.diag([1e15, 1, 2, 3]))]
)
def test_neither_a_jordan_block_nor_a_huge_row_makes_a_null_space(f, A, form):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), contextlib.suppress(InputError):
        assert not apply(f, form(A), np.arange(1.0, len(A) + 1), rtol=1e-6).converged
