"""sign(Q) b from low modes and a Chebyshev polynomial, against dense algebra."""

import dataclasses
import functools

import numpy as np
import pytest
from support import dense_wilson, eigenpairs, gaussian, global_error, links, relative_error, times_gamma5

from distrec import RecycledFOM, WilsonOperator, read_gauge
from distrec.krylov.deflation.interval import Interval
from distrec.krylov.policy.deflation import DeflationPolicy, Stage
from distrec.krylov.policy.search import plan_search

LATTICE = (2, 4, 4, 4)
SHAPE = (*LATTICE[::-1], 4, 3)


@functools.cache
def spectrum(roughness=0.3):
    values, vectors = eigenpairs(times_gamma5(dense_wilson(links(LATTICE, roughness), -1.4, 0)))
    order = np.argsort(np.abs(values))
    return values[order], vectors[:, order]


def exact_sign(b, roughness=0.3):
    values, vectors = spectrum(roughness)
    return (vectors @ (np.sign(values) * (vectors.conj().T @ b.ravel()))).reshape(SHAPE)


def deflating(roughness=0.3, **settings):
    """An operator, and a solver that has just found its modes."""
    Q, solver = (
        WilsonOperator(read_gauge(links(LATTICE, roughness)), mass=-1.4),
        RecycledFOM("sign", count=10**4, **settings),
    )
    for seed in range(2):
        solver.apply(Q, gaussian(SHAPE, seed)[Q.block.slices])
    return Q, solver


def assert_right(Q, result, b, rtol, roughness=0.3):
    assert global_error(Q.comm, result.x, exact_sign(b, roughness)[Q.block.slices]) <= result.error_estimate <= rtol


@pytest.mark.parametrize("N", [3, 40])
def test_error_of_the_polynomial_has_the_stated_form(N):
    interval, values = Interval(0.2, 38), np.array([1e-3, -0.1, 0.44, -2, 6, 6.3, 0.3 + 0.1j, -1 + 0.2j])
    M = (38.2 - 2 * values**2) / 37.8
    error = np.sign(values.real) - values * np.polynomial.chebyshev.chebval(M, interval.coefficients(N))
    T_N = np.polynomial.chebyshev.chebval(M, np.eye(N + 1)[N])
    assert np.allclose(error, interval.error_factor(N, values) * T_N, rtol=0.02, atol=0)
    assert np.all(np.abs(error / T_N)[:6] <= 1 / np.cosh(N * interval.rate))


@pytest.mark.mpi
@pytest.mark.parametrize(("rtol", "precision"), [(1e-3, "auto"), (1e-10, "auto"), (1e-10, "double")])
def test_bound_holds_for_random_sources_and_those_rich_in_low_modes(rtol, precision):
    Q, solver = deflating(rtol=rtol, precision=precision)
    vectors = spectrum()[1]
    k = len(solver._solver._modes)
    for b in (gaussian(SHAPE, 5), vectors[:, 0], vectors[:, k - 1], vectors[:, k], vectors[:, : 2 * k].sum(axis=1)):
        result = solver.apply(Q, b.reshape(SHAPE)[Q.block.slices])
        assert_right(Q, result, b, rtol)
    result = solver.apply(Q, (b := gaussian(SHAPE, 6))[Q.block.slices])
    assert (result.degree, result.recycled, result.matvecs) == (0, k, 2 * result.steps + 2)
    assert np.allclose(result.ritz_values[:5], spectrum()[0][:5] ** 2, rtol=1e-6, atol=0)
    Q.close()


@pytest.mark.mpi
@pytest.mark.parametrize("hidden", [0, 5])
@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_a_small_eigenvalue_that_is_hidden_from_the_modes_is_noticed(hidden, rtol):
    Q, solver = deflating(rtol=rtol)
    deflator = solver._solver
    modes = deflator._modes
    kept = np.sort(np.delete(np.argsort(np.abs(modes.T.diagonal())), hidden))
    deflator._modes = dataclasses.replace(
        modes, vectors=modes.vectors[kept], T=modes.T[np.ix_(kept, kept)], residuals=modes.residuals[kept]
    )
    for seed in range(4):
        assert_right(Q, solver.apply(Q, (b := gaussian(SHAPE, seed))[Q.block.slices]), b, rtol)
    assert solver._solver._policy.deflation.stage is Stage.GIVEN_UP
    Q.close()


def test_free_field_with_its_multiple_eigenvalues():
    Q, solver = deflating(0.0)
    for seed in range(4):
        assert_right(Q, solver.apply(Q, b := gaussian(SHAPE, seed)), b, 1e-10, 0.0)


def test_a_new_matrix_does_not_get_the_old_modes():
    _, solver = deflating()
    Q = WilsonOperator(read_gauge(links(LATTICE, 0.3001)), mass=-1.4)
    for seed in range(2):
        assert_right(Q, solver.apply(Q, b := gaussian(SHAPE, seed)), b, 1e-10, 0.3001)


@pytest.mark.mpi
def test_saved_modes_are_used_at_once(folder):
    Q, solver = deflating()
    solver.save(folder / "space")
    b, loaded, other = gaussian(SHAPE, 3)[Q.block.slices], RecycledFOM("sign"), RecycledFOM("sign", degree=0)
    loaded.load(folder / "space", Q)
    first, second = solver.apply(Q, b), loaded.apply(Q, b)
    assert (second.steps, second.matvecs) == (first.steps, first.matvecs + 1)
    assert relative_error(second.x, first.x) < 1e-14
    other.load(folder / "space", Q)
    assert_right(Q, result := other.apply(Q, b), gaussian(SHAPE, 3), 1e-10)
    assert result.recycled > 0
    Q.close()


@pytest.mark.parametrize(("count", "first"), [(5, None), (60, 1), (None, 55)])
def test_modes_are_sought_once_the_sequence_repays_them(count, first):
    policy, search = DeflationPolicy(), plan_search(49152, 1000, 1e-12)
    for done in range(count or 60):
        if policy.pays(search, count and count - done):
            break
        policy.note_rfom(700)
    else:
        done = None
    assert done == first


def test_more_modes_on_a_larger_lattice_within_the_memory():
    counts = [plan_search(12 * extent**4, room, 0).count for extent, room in ((8, 1000), (16, 1000), (16, 49))]
    assert counts == [32, 64, 20]
    assert plan_search(12 * 8**4, 12, 0) is None
