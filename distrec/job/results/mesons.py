"""The meson correlators of a job: their table, and their means and effective masses over its fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.job.results import doubts
from distrec.lattice.quarks.propagator import CHANNELS

Row = dict[str, Any]


def table(rows: Sequence[Row], cautions: Sequence[str], names: Mapping[int, str]) -> str:
    """The text of mesons.txt, with a name for each matrix."""
    lines = ["# C(t) = sum over space of Re Tr[S* Gamma5 G S G* Gamma5], with t counted from the source"]
    lines += [f"# WARNING: {text}" for text in (*cautions, *doubts.each(rows))]
    if failed := sorted({row["matrix"] for row in rows if row["converged"] is False}):
        lines.append(f"# NOT CONVERGED: some solves for the matrices {failed} missed rtol")
    lines += [f"# matrix {row['matrix']}: {names[row['matrix']]}" for row in rows if "mesons" in row]
    lines.append("# matrix mass t " + " ".join(CHANNELS))
    for row in rows:
        for entry in row.get("mesons", ()):
            for t, values in enumerate(zip(*(entry[name] for name in CHANNELS), strict=True)):
                lines.append(f"{row['matrix']} {entry['mass']!r} {t} " + " ".join(f"{C:.15e}" for C in values))
    return "\n".join(lines) + "\n"


def ensemble(rows: Sequence[Row], channel: str) -> dict[float, Array]:
    """For each mass, C(t) of each field in a row of its own. Fields on which a solve failed are left out."""
    return _by_mass(rows, lambda entry: entry[channel])


def solver_errors(rows: Sequence[Row]) -> dict[float, Array]:
    """As `ensemble`, the absolute error of any channel. It is 0 in lines from releases that did not estimate it."""
    return _by_mass(rows, lambda entry: np.multiply(entry["pion"], entry.get("error", 0)))


def _by_mass(rows: Sequence[Row], value: Callable[[Row], Any]) -> dict[float, Array]:
    failed = {row["matrix"] for row in rows if row["converged"] is False}
    entries = [entry for row in rows if row["matrix"] not in failed for entry in row.get("mesons", ())]
    masses = dict.fromkeys(entry["mass"] for entry in entries)
    return {m: np.array([value(entry) for entry in entries if entry["mass"] == m]) for m in masses}


def effective_mass(C: Array) -> Array:
    """The m(t) with cosh m = (C(t - 1) + C(t + 1)) / (2 C(t)), from t = 1. NaN where there is none."""
    with np.errstate(all="ignore"):
        return np.arccosh((C[:-1] + np.roll(C, -1)[1:]) / (2 * C[1:]))


def jackknife(samples: Array, statistic: Callable[[Array], Array] = np.asarray) -> tuple[Array, Array]:
    """A statistic of the mean of the rows, and its standard error. That is NaN for a single row."""
    n, value = len(samples), statistic(samples.mean(axis=0))
    if n == 1:
        return value, np.full_like(value, np.nan)
    without_each = np.array([statistic(mean) for mean in (samples.sum(axis=0) - samples) / (n - 1)])
    return value, np.sqrt((n - 1) * without_each.var(axis=0))
