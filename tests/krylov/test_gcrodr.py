import numpy as np
import pytest
import scipy.sparse
from support import gaussian, relative_error

from distrec.krylov.linear.gcrodr import GcroDr
from distrec.matrices.operators import Explicit


@pytest.mark.parametrize("length", [25, 200])
def test_recycled_gmres_solves_and_learns_the_small_eigenvalues(length):
    values = np.append(np.geomspace(1e-3, 0.05, 8), np.linspace(1, 3, 492)) * np.exp(0.3j * np.cos(np.arange(500)))
    A = scipy.sparse.diags_array([values, 0.02 * np.abs(values[:-1])], offsets=[0, 1]).tocsr()
    solver, steps = GcroDr(Explicit(A), 12, length), []
    for b in gaussian((5, 500)):
        history = []
        x, residual = solver.solve(b, 1e-6, 1000, history.append)
        assert relative_error(A @ x, b) == pytest.approx(residual, rel=1e-3)
        assert residual <= 1e-6 or not steps
        steps.append(len(history))
    Y, C = solver.space
    assert np.abs(A @ Y.array.T - C.array.T).max() < 1e-10
    assert steps[-1] < 20 < steps[0] / 2


@pytest.mark.parametrize("k", [0, 8])
def test_the_preconditioner_may_change_at_every_step(k):
    class Erratic(Explicit):
        def _multiply(self, x):
            return super()._multiply(x) * np.random.default_rng(self.matvecs).uniform(0.7, 1.3, len(x))

    values = np.geomspace(1e-2, 1e3, 300)
    A, M = (
        scipy.sparse.diags_array(values * np.exp(0.5j * np.cos(np.arange(300)))),
        scipy.sparse.diags_array(1 / values + 0j),
    )
    solver = GcroDr(Explicit(A), k, 10, Erratic(M))
    for b in gaussian((2, 300)):
        x, residual = solver.solve(b, 1e-8, 60, float)
        assert relative_error(A @ x, b) == pytest.approx(residual, rel=1e-3)
        assert residual <= 1e-8
