"""Problems on which a careless solver converges to a wrong answer."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from support import relative_error
from sweep import of_jordan_block

from distrec import ConvergenceWarning, InputError, Power, RecycledFOM, apply

B = np.random.default_rng(0).normal(size=400)


def assert_right(result, exact, rtol):
    assert result.converged
    assert relative_error(result.x, exact) < rtol


def penalised(A):
    """A beside a Dirichlet row as finite-element codes write it."""
    return scipy.sparse.csr_array(scipy.sparse.block_diag([[[1e30]], A]))


@pytest.mark.parametrize(("f", "exponent"), [("invsqrt", -0.5), ("inv", -1), (Power(-0.3), -0.3)])
@pytest.mark.parametrize(("n", "rtol"), [(2500, 0.05), (10**5, 1e-2), (10**5, 1e-3)])
def test_loose_tolerance_does_not_hide_a_few_small_eigenvalues(f, exponent, n, rtol):
    values = np.append([1e-6] * 2, np.linspace(1, 1.5, n - 2))
    for b in np.random.default_rng(0).normal(size=(3, n)):
        assert_right(apply(f, scipy.sparse.diags_array(values), b, rtol=rtol), values**exponent * b, rtol)


@pytest.mark.parametrize("rtol", [0.9, 0.1, 0.03])
def test_log_is_not_accepted_from_the_first_ritz_values(rtol):
    values = np.append([0.01] * 4, np.linspace(1, 1.0001, 2496))
    for b in np.random.default_rng(0).normal(size=(3, 2500)):
        assert_right(apply("log", scipy.sparse.diags_array(values), b, rtol=rtol), np.log(values) * b, rtol)


@pytest.mark.parametrize(("smallest", "rtol"), [(1e-10, 1e-10), (1e-8, 1e-8), (1e-6, 1e-6)])
def test_sqrt_sees_an_eigenvalue_near_zero(smallest, rtol):
    values = np.append(smallest, np.linspace(0.5, 30, 399))
    assert_right(apply("sqrt", np.diag(values), B, rtol=rtol), np.sqrt(values) * B, rtol)


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: A.toarray(), aslinearoperator])
def test_huge_row_does_not_hide_an_asymmetry(wrap):
    A = scipy.sparse.diags_array([-1.2, 3, -0.8], offsets=[-1, 0, 1], shape=(100, 100))
    exact = np.append(0, np.linalg.solve(A.toarray(), B[:100]))
    assert_right(apply("inv", wrap(penalised(A)), np.append(0, B[:100])), exact, 1e-10)


def test_huge_row_does_not_hide_a_change_of_the_matrix():
    solver, values = (
        RecycledFOM("log", rtol=1e-8, recycle=20),
        np.append(np.linspace(0, 0.1, 10), np.linspace(1, 4, 390)),
    )
    for i, shift in enumerate([0.01, 0.01, 0.01, 0.01, 0.0101, 0.02]):
        A, b = penalised(scipy.sparse.diags_array(values + shift)), np.roll(B, i)
        assert_right(solver.apply(A, np.append(0, b)), np.append(0, np.log(values + shift) * b), 1e-8)


def test_callable_that_is_flat_at_the_first_ritz_values():
    values = np.append(-0.3, np.linspace(0.05, 4, 399))
    assert_right(apply(scipy.linalg.signm, np.diag(values), B), np.sign(values) * B, 1e-10)


def test_callable_with_a_notch_inside_the_spectrum():
    def notch(M):
        one = np.eye(len(M))
        return one - scipy.linalg.expm(-200 * (M - 1.5 * one) @ (M - 1.5 * one))

    A = np.diag(np.linspace(0, 4, 400))
    assert_right(apply(notch, A, B, rtol=1e-6), notch(A) @ B, 1e-6)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(("name", "p"), [("invsqrt", -0.5), ("log", 0)])
def test_a_jordan_block_is_not_left_too_early(name, p, rtol):
    for n, z in itertools.product((8, 14, 30), (0.6, 0.8, 1.0)):
        for b in np.exp(-(((np.linspace(0, 1, n) - np.linspace(0, 1, 5)[:, None]) / 0.1) ** 2)):
            result = apply(name, z * np.eye(n) + np.eye(n, k=1), b, rtol=rtol)
            assert_right(result, of_jordan_block(name, p, z, n) @ b, 5 * rtol)


@pytest.mark.parametrize(("name", "p"), [("sqrt", 0.5), ("log", 0), ("invsqrt", -0.5), ("sign", 0)])
@pytest.mark.parametrize(("n", "z"), [(18, 0.17), (7, 0.04), (28, 0.47), (10, 0.8), (5, 0)])
def test_a_jordan_block_is_right_or_flagged(name, p, n, z):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        try:
            result = apply(name, z * np.eye(n) + np.eye(n, k=1), np.ones(n), rtol=1e-9)
        except InputError:
            assert z == 0
            return
    assert result.converged or z < 0.8
    if result.converged:
        assert relative_error(result.x, of_jordan_block(name, p, z, n).sum(axis=1)) < 1e-9
