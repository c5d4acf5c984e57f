"""The software under a run: for run.json, and for `distrec doctor`."""

import platform
from typing import Any

import numpy as np
import scipy
import threadpoolctl

from distrec._version import __version__
from distrec.comm import diagnosis
from distrec.comm.communicator import Communicator
from distrec.comm.memory import default_budget, spell_bytes
from distrec.lattice.wilson import simd_path


def versions() -> dict[str, str]:
    own = {
        "distrec": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    return own | diagnosis.loaded_versions()


def of_run(ranks: int, grid: tuple[int, ...] | None, threads: int | None) -> dict[str, Any]:
    return {
        "versions": versions(),
        "ranks": ranks,
        "grid": grid,
        "simd": simd_path(),
        "blas_threads": threads,
    }


def doctor(comm: Communicator) -> tuple[list[tuple[str, str]], list[str]]:
    """Facts about this installation, and its faults, each with its fix. Collective."""
    parallel, faults = diagnosis.examine(comm)
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    blas = sorted({f"{pool['internal_api']} {pool['version']}, {pool['num_threads']} threads" for pool in pools})
    if not blas:
        faults.append(
            "NumPy uses no optimised BLAS, which makes distrec several times slower. Install NumPy from PyPI."
        )
    facts = [
        ("distrec", __version__),
        ("Python", f"{platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"),
        ("SIMD path", ", ".join(sorted(set(comm.gather(simd_path()))))),
        ("BLAS", "; ".join(blas) or "reference"),
        ("memory budget", f"{spell_bytes(default_budget(comm))} per rank"),
        *parallel,
    ]
    return facts, faults
