"""The stencil.

One core, double precision. Times are medians over rounds in which the rivals take turns. AIJ is PETSc's
product with the same matrix, assembled. The stencil has to move at least 960 bytes a site, and its
bandwidth is that figure over its time. The triad is STREAM's, compiled for this processor.
"""

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import race, repeated, table, wilson
from distrec import WilsonOperator
from distrec.lattice.dirac import _stencil

_TRIAD = """void triad(double *restrict a, double *b, double *c, long n)
{ for (long i = 0; i < n; i++) a[i] = b[i] + 3 * c[i]; }"""
_TRIAD_LENGTH = 30_000_000


def products(Q: WilsonOperator, count: int) -> Callable[[], object]:
    x, y = Q.random(0), Q.random(1)
    return lambda: [Q.apply(x, y) for _ in range(count)]


def _triad() -> Callable[[], object]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", "-x", "c", "-", "-o", f"{folder}/triad.so"]
        subprocess.run(command, input=_TRIAD, text=True, check=True)
        triad = ctypes.CDLL(f"{folder}/triad.so").triad
    arrays = np.ones((3, _TRIAD_LENGTH))
    return functools.partial(
        triad, *(row.ctypes.data_as(ctypes.c_void_p) for row in arrays), ctypes.c_long(_TRIAD_LENGTH)
    )


def measure(_folder: Path) -> list[str]:
    Q, small, large = (wilson(repeated(lattice)) for lattice in ((8,) * 4, (6,) * 4, (24, 24, 24, 32)))
    mat, x, y = Q.assembled_mat(), Q.vec(np.ones(Q.shape)), Q.vec(np.ones(Q.shape))
    tasks = {
        "8^4": products(Q, 40),
        "6^4": products(small, 120),
        "8^4, AIJ": lambda: [mat.mult(x, y) for _ in range(4)],
    }
    sites = {"8^4": 40 * 8**4, "6^4": 120 * 6**4, "8^4, AIJ": 4 * 8**4}
    for path in _stencil.PATHS[1:]:
        with mock.patch.dict(os.environ, DISTREC_SIMD=path):
            tasks[f"8^4, {path} path"], sites[f"8^4, {path} path"] = products(wilson(repeated((8,) * 4)), 20), 20 * 8**4
    ns = {name: 1e9 * seconds / sites[name] for name, seconds in race(tasks, 60).items()}

    seconds = race({"stencil": products(large, 1), "triad": _triad()}, 60)
    ns["24^3 x 32"], triad = 1e9 * seconds["stencil"] / large.block.volume, 24 * _TRIAD_LENGTH / seconds["triad"] / 1e9
    ratios = [
        ("8^4: AIJ's time over the stencil's", f"{ns['8^4, AIJ'] / ns['8^4']:.1f}"),
        ("6^4 over 8^4, per site", f"{ns['6^4'] / ns['8^4']:.2f}"),
        (f"24^3 x 32: share of the triad's {triad:.1f} GB/s", f"{960 / ns['24^3 x 32'] / triad:.0%}"),
    ]
    return [
        table(("Lattice", "ns per site"), ((name, f"{value:.0f}") for name, value in ns.items())),
        table(("Ratio", "Measured"), ratios),
    ]
