"""Larger lattices: time by phase, two ranks, and memory.

Whole jobs for sign(Q)b to 1e-10 on the quickstart field, tiled, with default settings and one BLAS thread
for each rank. The runs on one and two ranks take turns. Memory is the peak resident size of the process.
"""

import math
import re
from pathlib import Path

import numpy as np

from benchmarks.common import peak_megabytes, run_job, table
from distrec.timing import PHASES

_TILES = ((1, 1, 1, 1), (1, 1, 2, 2), (2, 2, 2, 2), (2, 2, 2, 4))
_BUDGET = 1000


def measure(_folder: Path) -> list[str]:
    runs: dict[int, list[dict]] = {1: [], 2: []}
    for ranks in (1, 2, 2, 1):
        runs[ranks] += run_job(ranks, operator={"tile": [2, 2, 2, 2]}, sources={"count": 2})[0]
    totals = {ranks: sum(row["seconds"] for row in rows) for ranks, rows in runs.items()}
    phases = [
        (
            ranks,
            f"{totals[ranks] / len(rows):.1f}",
            f"{totals[1] / totals[ranks]:.2f}",
            *(f"{sum(row['phases'][name] for row in rows) / totals[ranks]:.0%}" for name in PHASES),
        )
        for ranks, rows in runs.items()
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
