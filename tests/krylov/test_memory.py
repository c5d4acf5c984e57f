"""The budget covers the small matrices too."""

import numpy as np
import pytest
import scipy.sparse
from support import finish, relative_error, start

import distrec
from distrec.krylov.policy.memory import Allowance

# The budget is what the process holds, and so many MB more.
PEAK = """
import sys, warnings, numpy as np, scipy.linalg, scipy.sparse, distrec
from distrec.comm.memory import peak_resident, resident
warnings.simplefilter("ignore")
n, f, skew, rtol, more = eval(sys.argv[1])
A = scipy.sparse.diags_array([-1, 2, -1 + skew], offsets=[-1, 0, 1], shape=(n, n))
distrec.apply(f, np.diag([1, 2]), [1, 1])
budget = resident() + more * 10**6
result = distrec.apply(f, A, np.random.default_rng(0).normal(size=n), rtol=rtol, memory=budget, max_steps=2500)
print(result.steps, result.converged, peak_resident() / budget)
"""


@pytest.mark.parametrize(
    ("case", "least_steps", "converges"),
    [
        ("2000, 'log', 0, 1e-7, 40", 1900, True),
        ("2000, distrec.Stieltjes(lambda t: t**-0.5), 0, 1e-6, 40", 1900, True),
        ("700, 'log', 1e-9j, 1e-3, 40", 600, True),
        ("3000, lambda M: scipy.linalg.cosm(1000 * M), 0, 1e-6, 40", 200, False),
    ],
    ids=["Lanczos", "Lanczos with a quadrature", "restarts", "a callable"],
)
@pytest.mark.slow
def test_a_long_run_keeps_to_its_budget(case, least_steps, converges):
    status, out, err = finish(start("-c", PEAK, case, module=None, env={"OMP_NUM_THREADS": "1"}))
    assert (status, err) == (0, "")
    steps, converged, share = out.split()
    assert (int(steps) > least_steps, converged) == (True, str(converges))
    assert float(share) < 1


def test_fixed_steps_whose_matrix_does_not_fit_are_refused():
    with pytest.raises(distrec.InputError, match="Lower steps"):
        distrec.apply("log", scipy.sparse.eye_array(20000), np.ones(20000), steps=9000, memory="4GB")


@pytest.mark.parametrize(
    ("f", "exact"),
    [("sqrt", np.sqrt), (distrec.Exp(-30), lambda z: np.exp(-30 * z)), ("log", np.log)],
    ids=["sqrt", "exp", "log"],
)
@pytest.mark.parametrize("scale", [1, 1e-80])
def test_eigenvectors_in_batches_with_many_copies_of_an_eigenvalue(monkeypatch, f, exact, scale):
    """Lanczos finds the outliers again and again."""
    monkeypatch.setattr(Allowance, "tridiagonal_steps", 0)
    values = scale * np.r_[[0] * 3 * (f == "sqrt"), np.linspace(1e-3, 1, 1500), 10, 100]
    b = np.random.default_rng(0).normal(size=len(values))
    result = distrec.apply(f, scipy.sparse.diags_array(values), b, rtol=1e-9)
    assert result.converged
    assert relative_error(result.x, exact(values) * b) < 1e-9
