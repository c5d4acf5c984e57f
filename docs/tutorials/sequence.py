"""
A sequence f(A)b with SciPy's matrices
======================================

A random field with the covariance A^-1 is x = A^(-1/2) b, where b is white noise. Each sample needs another b with the
same A, so this is a *sequence* of problems f(A)b. We draw such samples on a network, and see what the solver gains by
*recycling*: by keeping approximate eigenvectors of A from one problem for the next.
"""

# %%
# The matrix
# ----------
# The network has 15 communities of 100 nodes, with many links inside each and a few weak ones between them. A is its
# Laplacian plus a small shift. Each community gives A one eigenvalue near 0, where z^(-1/2) is singular. A few such
# eigenvalues, well separated from the rest, are what makes recycling pay.

import tempfile

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import laplacian

import distrec

rng, n = np.random.default_rng(0), 1500
inside = scipy.sparse.block_diag([rng.random((100, 100)) < 0.05 for _ in range(15)], dtype=float)
between = 0.01 * scipy.sparse.random_array((n, n), density=2e-5, random_state=rng)
links = scipy.sparse.csr_array(inside + between)
A = laplacian(links + links.T) + 1e-5 * scipy.sparse.eye_array(n)

# %%
# One problem
# -----------
# The result has the vector ``x``, an estimate of its relative error, and its cost in products with A. This matrix is
# small enough to check against its dense eigenvectors.

b = rng.normal(size=n)
result = distrec.apply("invsqrt", A, b, rtol=1e-8)

eigenvalues, X = np.linalg.eigh(A.toarray())
exact = X @ (X.T @ b / np.sqrt(eigenvalues))
error = np.linalg.norm(result.x - exact) / np.linalg.norm(exact)
print(f"converged: {result.converged}, after {result.matvecs} products")
print(f"estimated error {result.error_estimate:.1e}, true error {error:.1e}")
assert error < 1e-8

# %%
# The sequence
# ------------
# Keep one solver for all problems. ``recycle=0`` turns recycling off, for comparison.

noise = rng.normal(size=(12, n))
recycling, plain = distrec.RecycledFOM("invsqrt", rtol=1e-8), distrec.RecycledFOM("invsqrt", rtol=1e-8, recycle=0)
with_it, without = ([solver.apply(A, b).matvecs for b in noise] for solver in (recycling, plain))
print(f"{sum(with_it)} products with recycling, and {sum(without)} without")
assert 2 * sum(with_it) < sum(without)

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.semilogy(eigenvalues[:60], ".")
left.set(xlabel="number", ylabel="lowest eigenvalues of A")
right.plot(range(1, 13), without, "s:", color="grey", label="recycle=0")
right.plot(range(1, 13), with_it, "o-", label="default")
right.set(xlabel="problem", ylabel="products with A", ylim=(0, None))
right.legend()
plt.show()

# %%
# Going on another day
# --------------------
# The recycled vectors can be saved. A new solver that loads them starts where this one stopped. They never make a
# result wrong, since the error is estimated anew for each problem.

with tempfile.TemporaryDirectory() as folder:
    recycling.save(f"{folder}/network.space")
    later = distrec.RecycledFOM("invsqrt", rtol=1e-8)
    later.load(f"{folder}/network.space", A)
result = later.apply(A, b)
print(f"{result.matvecs} products, with {result.recycled} recycled vectors")

# %%
# Where it does not pay
# ---------------------
# The Laplacian of a large grid has hundreds of small eigenvalues and no gap above them, so a few dozen vectors cannot
# help much. The solver weighs that by itself, and then recycles nothing. The same calls take "sqrt", "log", "exp",
# "sign" and any power, for matrices that need not be symmetric or real.
