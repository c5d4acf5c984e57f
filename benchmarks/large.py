"""Larger lattices: time by phase, two ranks, and memory.

Whole jobs for sign(Q)b to 1e-10 on the quickstart field, tiled, with default settings and one BLAS thread
for each rank. The runs take turns. The last row is the most that this machine gives two ranks: two separate
jobs at once, each on half the lattice, timed by the slower. Memory is the peak resident size of the process.
"""

import functools
import math
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import peak_megabytes, run_job, table
from distrec.timing import PHASES

Rows = list[dict[str, Any]]

_TILES = ((1, 1, 1, 1), (1, 1, 2, 2), (2, 2, 2, 2), (2, 2, 2, 4))
_BUDGET = 1000


def _solve(ranks: int, times: int = 2) -> Rows:
    return run_job(ranks, operator={"tile": [2, 2, 2, times]}, sources={"count": 2})[0]


def _two_halves() -> Rows:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(_solve, (1, 1), (1, 1)), key=_seconds)


def _seconds(rows: Rows) -> float:
    return sum(row["seconds"] for row in rows)


def measure(_folder: Path) -> list[str]:
    kinds = {"1": functools.partial(_solve, 1), "2": functools.partial(_solve, 2), "2, with no exchange": _two_halves}
    runs: dict[str, Rows] = {label: [] for label in kinds}
    for label in [*kinds, *reversed(kinds)] * 2:
        runs[label] += kinds[label]()
    totals = {label: _seconds(rows) for label, rows in runs.items()}
    phases = [
        (
            label,
            f"{totals[label] / len(rows):.1f}",
            f"{totals['1'] / totals[label]:.2f}",
            *(f"{sum(row['phases'][name] for row in rows) / totals[label]:.0%}" for name in PHASES),
        )
        for label, rows in runs.items()
    ]

    memory = []
    for tile, solver in [*((tile, {}) for tile in _TILES), (_TILES[-1], {"memory": f"{_BUDGET}MB"})]:
        rows, log = run_job(operator={"tile": list(tile)}, sources={"count": 1 if solver else 2}, solver=solver)
        memory.append(
            (
                4096 * math.prod(tile),
                solver.get("memory", "default"),
                peak_megabytes(log),
                rows[0]["restarts"],
                rows[0]["matvecs"],
            )
        )
    sites, peaks = np.transpose([(row[0], row[2]) for row in memory[:-1]])
    slope, offset = np.polyfit(sites, peaks, 1)

    log = run_job(2, sources={"count": 40}, output={"vectors": True})[1]
    whole, saving = map(float, re.findall(r"in ([\d.]+) s, of which checkpoints took ([\d.]+) s", log)[0])
    return [
        table(
            ("Ranks on 16^4", "Seconds per problem", "Speed-up", *(name.replace("_", " ") for name in PHASES)), phases
        ),
        table(
            ("Sites", "Budget", "Peak, MB", "Restarts", "Applications of Q"),
            ((f"{n:,}", budget, f"{peak:.0f}", *rest) for n, budget, peak, *rest in memory),
        ),
        f"With the default budget, {offset:.0f} MB + {1000 * slope:.1f} kB a site fits each peak to "
        f"{np.abs((offset + slope * sites) / peaks - 1).max():.0%}.",
        f"Checkpoints took {saving / whole:.1%} of a job of 40 sources on 8^4, on two ranks.",
    ]
