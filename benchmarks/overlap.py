"""The overlap propagator.

One core, 12 point sources, mass -1.4, mu 0.3, rho 0.95, true residual within 1e-8. The plain solver is
GMRES with a fixed inner tolerance, no preconditioner and no recycling; its sign function still has the
polynomial. The solvers take turns, source by source. Those that lack only one part solve two sources.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.common import field, table, wilson
from distrec import Overlap

_VARIANTS = {
    "defaults": ({}, 12),
    "plain": ({"relax": False, "preconditioner": "none", "recycle": 0}, 12),
    "without the Wilson preconditioner": ({"preconditioner": "none"}, 2),
    "without relaxed tolerances": ({"relax": False}, 2),
    "without recycling": ({"recycle": 0}, 2),
}


def measure(_folder: Path) -> list[str]:
    name, path = field("milc8")
    Q = wilson(path)
    solvers = {label: Overlap(0.95, rtol=1e-8, **settings) for label, (settings, _) in _VARIANTS.items()}
    costs: dict[str, list[tuple[float, ...]]] = {label: [] for label in solvers}
    for column in range(12):
        b = np.zeros(Q.shape, complex)
        b[0, 0, 0, 0, *divmod(column, 3)] = 1
        for label, solver in solvers.items():
            if column < _VARIANTS[label][1]:
                result = solver.solve(Q, b)
                assert result.converged
                costs[label].append((result.steps, result.matvecs, result.seconds))
                print(column, label, costs[label][-1], file=sys.stderr)

    rows = []
    for label, measured in costs.items():
        steps, matvecs, seconds = np.mean(measured, axis=0)
        _, *default = np.mean(costs["defaults"][: len(measured)], axis=0)
        rows.append(
            (
                label,
                f"{steps:.0f}",
                f"{matvecs:,.0f}",
                f"{seconds:.1f}",
                f"{matvecs / default[0]:.2f}",
                f"{seconds / default[1]:.2f}",
            )
        )
    head = (
        f"Per source, on {name}",
        "Outer steps",
        "Applications",
        "Seconds",
        "Applications over the defaults'",
        "Time over the defaults'",
    )
    return [table(head, rows)]
