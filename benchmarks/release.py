"""Against release 0.1.0.

The same jobs with default settings, mass -1.4 and one core each, for this code and for commit 900b803 on its AVX2
path. The two run at the same time, on a core each. Times include all set-up, but no file access. sign(Q)b has random
sources and rtol 1e-10. A propagator has 12 point sources, rho 0.95 and rtol 1e-8; the release solves two of them, and
its time is the first's plus eleven times the second's. The last column is the relative distance between the two codes'
last common result.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.common import Run, error, field, run_job, table

_PROPAGATOR = {"function": {"name": "overlap-solve", "rho": 0.95}, "solver": {"rtol": 1e-8}}


def _both(ours: int, theirs: int, kind: str, **tables: Any) -> list[Run]:
    def run(count: int, release: bool) -> Run:
        return run_job(release=release, keep=min(ours, theirs) - 1, sources={"kind": kind, "count": count}, **tables)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, (ours, theirs), (False, True)))


def _row(label: str, new: Run, old: Run, part: slice = slice(None)) -> tuple[str, ...]:
    rows, before = new.rows[part], (old.rows + old.rows[-1:] * (len(new.rows) - len(old.rows)))[part]
    assert all(row["converged"] for row in rows + before)
    (products, seconds), (old_products, old_seconds) = (
        [sum(row[key] for row in lines) / len(lines) for key in ("matvecs", "seconds")] for lines in (rows, before)
    )
    line = (
        label,
        f"{old_products:,.0f}",
        f"{products:,.0f}",
        f"{old_seconds:.3g}",
        f"{seconds:.3g}",
        f"{old_seconds / seconds:.1f}",
        f"{new.peak / new.planned:.2f}",
        f"{error(new.x, old.x):.0e}",
    )
    print(line, file=sys.stderr, flush=True)
    return line


def measure(_folder: Path) -> list[str]:
    rows = []
    for case, mu, count, parts in (
        ("milc8", 0.3, 20, {"first problem": slice(1), "problems 11 to 20": slice(10, 20)}),
        ("milc8", 0, 60, {"problems 51 to 60": slice(50, 60), "all 60": slice(60)}),
        ("quenched16", 0.3, 6, {"first 6 problems": slice(6)}),
    ):
        name, path = field(case)
        runs = _both(count, count, "random", operator={"gauge": str(path), "mu": mu})
        rows += [_row(f"sign, {name}, mu {mu}, {label}", *runs, part) for label, part in parts.items()]
    for case, mu in (("milc8", 0.3), ("quenched12", 0), ("quenched12", 0.1)):
        name, path = field(case)
        runs = _both(12, 2, "point", operator={"gauge": str(path), "mu": mu}, **_PROPAGATOR)
        rows.append(_row(f"propagator, {name}, mu {mu}", *runs))
    head = ("Per problem", "Applications, 0.1.0", "Applications", "Seconds, 0.1.0", "Seconds", "Times as fast")
    return [table((*head, "Peak memory over `plan`'s", "Distance"), rows)]
