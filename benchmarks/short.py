"""Short sequences against release 0.1.0.

The release's time over this code's, for whole jobs of 1, 2, 5 and 20 problems with default settings. The two take turns
on one core. The release does not use a job's length, so its times are partial sums of one job of 20. Each figure is
the better of two rounds for both codes.
"""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import field, run_job, table

_LENGTHS = (1, 2, 5, 20)
_PAPER = {"mass": None, "kappa": 0.2162442663, "boundary": "periodic"}


def _seconds(tables: dict[str, Any], delta: float, count: int, *, release: bool) -> list[float]:
    operator = tables["operator"] | ({"perturb": {"delta": delta, "count": count}} if delta else {})
    run = run_job(release=release, **(tables | {"operator": operator, "sources": {"count": 1 if delta else count}}))
    return [row["seconds"] for row in run.rows]


def measure(_folder: Path) -> list[str]:
    cases = {}
    for name, path in dict([field("toolbox"), field("milc8")]).items():
        cases |= {f"{name}, mu {mu}": ({"operator": {"gauge": str(path), "mu": mu}}, 0) for mu in (0.3, 0)}
    name, path = field("paper4")
    cases |= {f"{name}, delta {delta}": ({"operator": {"gauge": str(path), **_PAPER}}, delta) for delta in (0, 0.01)}
    for function in ("invsqrt", "log"):
        tables = {"operator": {"kind": "laplace", "shape": [128, 128]}, "function": {"name": function}}
        cases[f"{function} of the 128 x 128 Laplacian"] = (tables, 0)

    rows = []
    for label, case in cases.items():
        old, new = [], []
        for _ in range(2):
            old.append(np.cumsum(_seconds(*case, _LENGTHS[-1], release=True))[np.subtract(_LENGTHS, 1)])
            new.append([sum(_seconds(*case, count, release=False)) for count in _LENGTHS])
        rows.append((label, *(f"{ratio:.2f}" for ratio in np.min(old, axis=0) / np.min(new, axis=0))))
    return [table(("Sequence", *map(str, _LENGTHS)), rows)]
