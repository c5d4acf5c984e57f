"""
From gauge fields to a density curve
====================================

A chemical potential mu favours quarks over antiquarks, and the *quark number density* measures the excess. We make
three small gauge fields, estimate the density on each at several mu, and compare their mean with that of free quarks.
All numbers are in lattice units.
"""

# %%
# The fields
# ----------
# ``distrec gauge generate`` is a quenched heat bath. With four time slices at beta 6.0, its fields are hot, so that
# quarks are not confined. With an ensemble of your own, pass its files to ``read_gauge`` instead. Smearing makes the
# fields smoother and the solves cheaper.

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import distrec

fields = []
with tempfile.TemporaryDirectory() as folder:
    for seed in (1, 2, 3):
        path = Path(folder, f"conf.{seed}")
        options = f"--lattice 6 6 6 4 --beta 6.0 --sweeps 30 --seed {seed}".split()
        subprocess.run(
            [sys.executable, "-m", "distrec", "gauge", "generate", path, *options], check=True, capture_output=True
        )
        gauge = distrec.read_gauge(path)
        fields.append(distrec.smear(gauge, "nhyp", alpha=[0.75, 0.6, 0.3]))
        print(f"plaquette {gauge.plaquette():.3f}, and {fields[-1].plaquette():.3f} after smearing")

# %%
# One field, one mu
# -----------------
# The overlap operator is built from a *kernel* Q, which is a Wilson operator with a negative mass. The quark's own mass
# is a separate number. The density is the trace of a matrix, which ``traces`` estimates from noise vectors.

Q = distrec.WilsonOperator(fields[0], mass=-1.2, mu=0.3)
quarks = distrec.Overlap(masses=[0.2], rtol=1e-4, count=10)
found = quarks.traces(Q, "z2", count=10)
print(f"density {found.density[0]:.3f} +- {found.density_error[0]:.3f}, converged: {found.converged}")

# %%
# The scan
# --------
# One ``Overlap`` serves all kernels, so that each reuses the eigenvectors found for the one before. Each field gets
# noise of its own, and so the spread over the fields includes that of the noise. On one field the density is complex,
# but its imaginary part cancels over an ensemble.

mus = [0.1, 0.2, 0.3, 0.4]
density = np.empty((len(fields), len(mus)))
for i, gauge in enumerate(fields):
    for j, mu in enumerate(mus):
        found = quarks.traces(distrec.WilsonOperator(gauge, mass=-1.2, mu=mu), "z2", count=10, seed=i)
        assert found.converged
        density[i, j] = found.density[0].real

# %%
# The curve
# ---------
# On the *free field* all links are 1. Every site is alike there, so the 12 point sources at one site give the whole
# trace. Few fields and few noise vectors make the error bars rough. All values of mu share them, so the points' errors
# are correlated.

free = distrec.read_gauge(np.tile(np.eye(3) + 0j, (4, 6, 6, 6, 4, 1, 1)), directions="last")
exact = [quarks.traces(distrec.WilsonOperator(free, mass=-1.2, mu=mu), "point").density[0].real for mu in mus]

_, axes = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
errors = density.std(axis=0, ddof=1) / np.sqrt(len(fields))
axes.errorbar(mus, density.mean(axis=0), errors, fmt="o", capsize=3, label="three quenched fields")
axes.plot([0, *mus], [0, *exact], color="grey", label="free field")
axes.set(xlabel="mu", ylabel="quark number density")
axes.legend()
plt.show()

# %%
# The same as a job
# -----------------
# A job file needs no script, runs on any number of ranks, can be paused, and has a report with this curve:
#
# .. code-block:: sh
#
#     distrec example density
#     distrec run density.toml
#     distrec report out/density
