"""Cases, timing and tables."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distrec import WilsonOperator, read_gauge
from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.decomposition import Decomposition
from distrec.lattice.dirac.simd import path_in_use
from distrec.lattice.gauge.field import GaugeField
from distrec.lattice.gauge.sequences import tiled

ROOT = Path(__file__).parents[1]
QUICKSTART = ROOT / "jobs" / "quenched_8x8x8x8.nersc"
# Public fields of other codes, which are not part of distrec: MILC's lat.sample.l8888, the Analysis
# Toolbox's nersc.l8t4b3360, and the links of the paper's matrix.
_FIELDS = {
    "milc8": "reference/milc8.nersc",
    "toolbox": "gauge/toolbox_8x8x8x4.nersc",
    "paper4": "reference/paper4.nersc",
}
BLUE, GREY = "#1f6fb2", "#8a8a8a"


def field(name: str) -> tuple[str, Path]:
    """A case's name and gauge file, or the quickstart's where ../shared is absent."""
    path = ROOT.parent / "shared" / _FIELDS[name]
    return (name, path) if path.exists() else ("the quickstart field", QUICKSTART)


def wilson(gauge: Path | GaugeField, mu: float = 0.3) -> WilsonOperator:
    return WilsonOperator(read_gauge(gauge) if isinstance(gauge, Path) else gauge, mass=-1.4, mu=mu)


def repeated(lattice: Sequence[int]) -> GaugeField:
    """The quickstart's links, repeated or cut to any extents."""
    return tiled(read_gauge(QUICKSTART), Decomposition(Communicator(), lattice))


def source(shape: Sequence[int], seed: int) -> Array:
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def error(x: Array, exact: Array) -> float:
    return float(np.linalg.norm(np.ravel(x) - np.ravel(exact)) / np.linalg.norm(exact))


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = task()
    return time.perf_counter() - start, value


def race(tasks: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median seconds. The tasks take turns, so that a noisy machine slows them alike."""
    seconds = [[timed(task)[0] for task in tasks.values()] for _ in range(rounds)]
    return dict(zip(tasks, np.median(seconds, axis=0).tolist(), strict=True))


def run_job(ranks: int = 1, **tables: Mapping[str, Any]) -> tuple[list[dict[str, Any]], str]:
    """The results and the log of sign(Q)b on the quickstart field, with these tables merged into the job."""
    job = {
        "operator": {"gauge": str(QUICKSTART), "mass": -1.4, "mu": 0.3},
        "function": {"name": "sign"},
        "output": {"vectors": False},
    }
    job |= {name: job.get(name, {}) | dict(table) for name, table in tables.items()}
    with tempfile.TemporaryDirectory() as folder:
        text = (
            f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
            for name, table in job.items()
        )
        Path(folder, "job.toml").write_text("".join(text))
        log = python("-m", "distrec.run", f"{folder}/job.toml", ranks=ranks)
        return [json.loads(line) for line in Path(folder, "out/results.jsonl").read_text().splitlines()], log


def python(*arguments: object, ranks: int = 1) -> str:
    """The output of another Python, with one BLAS thread on each rank."""
    command = [*["mpirun", "-n", str(ranks)] * (ranks > 1), sys.executable, *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def peak_megabytes(log: str) -> float:
    number, unit = re.findall(r"Peak memory on rank 0: ([\d.]+) (.B)", log)[0]
    return float(number) * (1000 if unit == "GB" else 1)


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def plot(path: Path, caption: str, draw: Callable[[Axes], None]) -> str:
    """Draw a picture, and return the Markdown that shows it."""
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    draw(axes)
    figure.savefig(path, dpi=110)
    return f"![{caption}]({path.parent.name}/{path.name})"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.machine()
    versions = f"NumPy {np.__version__} and SciPy {scipy.__version__}"
    return f"{psutil.cpu_count()} cores of {processor} ({path_in_use(Communicator())}), with {versions}"
