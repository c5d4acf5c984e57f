"""Small matrices, and each function with its dense answer from SciPy."""

import numpy as np
import scipy.linalg
from scipy.stats import ortho_group, unitary_group

from distrec import Exp, Power, Stieltjes

KINDS = ("real symmetric", "hermitian", "real non-normal", "complex non-normal")
METHODS = ("rfom", "rfom-v1", "rfom-v2", "rfom-v3", "fom", "fom-quad")

FUNCTIONS = {
    "sign": ("sign", lambda A: np.linalg.solve(scipy.linalg.sqrtm(A @ A), A)),
    "invsqrt": ("invsqrt", lambda A: np.linalg.inv(scipy.linalg.sqrtm(A))),
    "sqrt": ("sqrt", scipy.linalg.sqrtm),
    "log": ("log", scipy.linalg.logm),
    "inv": ("inv", np.linalg.inv),
    "exp": ("exp", scipy.linalg.expm),
    "diffusion": (Exp(-3), lambda A: scipy.linalg.expm(-3 * A)),
    "complex t": (Exp(-0.2 - 2j), lambda A: scipy.linalg.expm((-0.2 - 2j) * A)),
    **{
        f"power {p}": (Power(p), lambda A, p=p: scipy.linalg.fractional_matrix_power(A, p))
        for p in (-1.5, -0.3, 2.25, 3, -2)
    },
    "callable": (scipy.linalg.cosm, scipy.linalg.cosm),
    "density": (
        Stieltjes(lambda t: 1 / t, (1, np.inf)),
        lambda A: np.linalg.solve(A, scipy.linalg.logm(np.eye(len(A)) + A)),
    ),
}


def matrix(kind, n=120, seed=0, condition=100, indefinite=False):
    """A matrix with eigenvalues of modulus up to 5, off the negative real axis unless `indefinite`."""
    rng = np.random.default_rng(seed)
    values = 5 * np.concatenate([np.geomspace(1 / condition, 0.1, n // 10), np.linspace(0.1, 1, n - n // 10)])
    values *= rng.choice([-1, 1], n) if indefinite else 1
    T = np.diag(values).astype(float if "real" in kind else complex)
    if kind == "real non-normal":  # conjugate pairs
        for i in range(0, n - 1, 2):
            T[i : i + 2, i : i + 2] = values[i] * (np.eye(2) + rng.uniform(0.05, 0.2) * np.array([[0, 1], [-1, 0]]))
    if kind == "complex non-normal":
        T *= np.exp(0.2j * rng.uniform(-1, 1, n))
    if "non-normal" in kind:
        T += np.triu(rng.normal(size=(n, n)), 2) * 0.5 * np.sqrt(np.abs(np.outer(values, values)) / n)
    Z = (ortho_group if "real" in kind else unitary_group).rvs(n, random_state=rng) if n > 1 else np.eye(1)
    A = Z @ T @ Z.conj().T
    return A if "non-normal" in kind else (A + A.conj().T) / 2


def vector(A, seed=0):
    rng = np.random.default_rng(1000 + seed)
    b = rng.normal(size=A.shape[0])
    return b + 1j * rng.normal(size=len(b)) if np.iscomplexobj(A) else b
