"""A 16^4 lattice: time by phase, two ranks, and memory.

The first 40 steps of sign(Q)b on quenched16, at mu 0.3 and degree 14, with set-up and one BLAS thread for each rank.
The runs take turns. The last row is the limit for two ranks on this machine: two separate jobs at once, each with
half the lattice, timed by the slower. Memory is the peak resident size of the process.
"""

import functools
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import QUICKSTART, field, run_job, table
from distrec import read_gauge
from distrec.timing import PHASES

_BUDGET = 260e6


def _solve(ranks: int, gauge: Path) -> dict[str, Any]:
    return run_job(ranks, operator={"gauge": str(gauge)}, solver={"degree": 14, "max_steps": 40}).rows[0]


def _two_halves(half: Path) -> dict[str, Any]:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(_solve, (1, 1), (half, half)), key=lambda row: row["seconds"])


def measure(_folder: Path) -> list[str]:
    whole = field("quenched16")[1]
    with tempfile.TemporaryDirectory() as folder:
        np.save(half := Path(folder, "half.npy"), read_gauge(whole).links[:8])
        kinds = {str(ranks): functools.partial(_solve, ranks, whole) for ranks in (1, 2)}
        kinds["2, with no exchange"] = functools.partial(_two_halves, half)
        runs: dict[str, list[dict[str, Any]]] = {label: [] for label in kinds}
        for label in [*kinds, *reversed(kinds)]:
            runs[label].append(kinds[label]())
    totals = {label: sum(row["seconds"] for row in rows) for label, rows in runs.items()}
    per_product = {label: totals[label] / sum(row["matvecs"] for row in rows) for label, rows in runs.items()}
    phases = [
        (
            label,
            f"{1e3 * per_product[label]:.2f}",
            f"{per_product['1'] / per_product[label]:.2f}",
            *(f"{sum(row['phases'][name] for row in rows) / totals[label]:.0%}" for name in PHASES),
        )
        for label, rows in runs.items()
    ]

    tight = run_job(operator={"gauge": str(field("quenched12")[1])}, solver={"memory": int(_BUDGET)})
    log = run_job(2, operator={"gauge": str(QUICKSTART)}, sources={"count": 500}, output={"vectors": True}).log
    total, saving = map(float, re.findall(r"in ([\d.]+) s, of which checkpoints took ([\d.]+) s", log)[0])
    head = ("Ranks", "ms per application, in all", "Speed-up", *(name.replace("_", " ") for name in PHASES))
    return [
        table(head, phases),
        f"Two ranks run at {per_product['2, with no exchange'] / per_product['2']:.0%} of the speed in that last row.",
        f"With a budget of {_BUDGET / 1e6:.0f} MB, sign(Q)b on quenched12 peaked at {tight.peak / 1e6:.0f} MB, and "
        f"took {tight.rows[0]['restarts']} restarts and {tight.rows[0]['matvecs']} applications.",
        f"Checkpoints took {saving / total:.1%} of the quickstart's job with 500 sources, on two ranks.",
    ]
