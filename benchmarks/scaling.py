"""A model of strong scaling.

This is a model, and not a measurement: no more than two cores were available. It predicts a first
sign(Q)b from rates measured on one core and from the messages that the solver sends. An application costs
the stencil on the block, at the measured rate for a block of that size, plus half a site's work for each
face site, plus whatever of the halo's transfer the stencil does not hide. A step adds two passes over the
basis. The collectives are counted in a real solve, and each costs log2(ranks) latencies.

The first table checks the model on this machine, with the measured latency and bandwidth between two ranks.
The second assumes a network with 2 microseconds of latency and 200 MB/s for each rank (200 Gbit/s shared by
128), that each core keeps the memory bandwidth it has here, and the counts of quenched16. A larger lattice has smaller
eigenvalues and would take more. All is in double precision.
"""

import json
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.common import (
    BLUE,
    GREY,
    QUICKSTART,
    field,
    plot,
    python,
    race,
    repeated,
    run_job,
    source,
    table,
    wilson,
)
from benchmarks.stencil import products
from distrec import apply
from distrec.comm.decomposition import choose_grid, spell
from distrec.comm.launch import world

_LATTICE, _RANKS = (64, 64, 64, 128), (64, 128, 256, 512, 1024, 2048, 4096)
_BLOCKS = ((8, 8, 8, 4), (8, 8, 8, 8), (16, 16, 8, 8), (16, 16, 16, 16), (24, 24, 24, 32))


@dataclass(frozen=True)
class Machine:
    """Seconds per site for blocks of some volumes, bytes per second from memory, and the network."""

    site_seconds: dict[int, float]
    memory_rate: float
    collectives_per_step: float
    latency: float
    bandwidth: float

    def seconds(self, lattice: tuple[int, ...], ranks: int, steps: int, applications: int) -> tuple[float, float]:
        """The time of a problem, and the part of it spent waiting for other ranks."""
        grid = choose_grid(lattice, ranks)
        block = [extent // p for extent, p in zip(lattice, grid, strict=True)]
        volume = math.prod(block)
        faces = [volume // extent for extent, p in zip(block, grid, strict=True) if p > 1] * 2
        site = np.interp(math.log(volume), np.log(list(self.site_seconds)), list(self.site_seconds.values()))
        transfer = 96 * sum(faces) / self.bandwidth
        waiting = applications * (len(faces) * self.latency + max(0, transfer - volume * site))
        waiting += self.collectives_per_step * steps * math.log2(ranks) * self.latency
        work = applications * site * (volume + sum(faces) / 2) + steps**2 * 192 * volume / self.memory_rate
        return work + waiting, waiting


def measure(folder: Path) -> list[str]:
    counts = {block: max(1, 10**5 // math.prod(block)) for block in _BLOCKS}
    basis = np.ones((30, 10**6), complex)
    tasks = {block: products(wilson(repeated(block)), count) for block, count in counts.items()}
    seconds = race(tasks | {"memory": lambda: basis @ basis[0]}, 30)
    rates = (
        {math.prod(block): seconds[block] / count / math.prod(block) for block, count in counts.items()},
        basis.nbytes / seconds["memory"],
        collectives_per_step(),
    )

    here, checks = Machine(*rates, *json.loads(python("-m", "benchmarks.scaling", ranks=2))), []
    for (name, path), extent, ranks in ((field("quenched12"), 12, 1), (field("quenched16"), 16, 2)):
        (row,) = run_job(ranks, operator={"gauge": str(path)}, solver={"precision": "double"}).rows
        model = here.seconds((extent,) * 4, ranks, row["steps"], row["matvecs"])[0]
        times = f"{row['seconds']:.2f}", f"{model:.2f}", f"{model / row['seconds']:.2f}"
        checks.append((name, ranks, row["steps"], row["matvecs"], *times))

    cluster = Machine(*rates, latency=2e-6, bandwidth=200e6)
    times = np.array([cluster.seconds(_LATTICE, ranks, row["steps"], row["matvecs"]) for ranks in _RANKS])
    rows = [
        (
            ranks,
            spell(choose_grid(_LATTICE, ranks)),
            f"{total:.1f}",
            f"{waiting / total:.0%}",
            f"{times[0, 0] * _RANKS[0] / total / ranks:.0%}",
        )
        for ranks, (total, waiting) in zip(_RANKS, times, strict=True)
    ]

    def draw(axes: Axes) -> None:
        axes.loglog(_RANKS, times[0, 0] * _RANKS[0] / np.array(_RANKS), ":", color=GREY, label="ideal")
        axes.loglog(_RANKS, times[:, 0], "o-", color=BLUE, label="model (not measured)")
        axes.set(xlabel="ranks", ylabel="seconds per problem on 64^3 x 128")
        axes.set_xticks(_RANKS, map(str, _RANKS))
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)

    return [
        table(("Field", "Ranks", "Steps", "Applications", "Measured, s", "Model, s", "Model over measured"), checks),
        table(("Ranks on 64^3 x 128", "Grid", "Model, s", "Waiting", "Efficiency"), rows),
        plot(folder / "scaling.png", "Modelled time per problem", draw),
    ]


def collectives_per_step() -> float:
    """Those of a first problem, with its set-up."""
    Q = wilson(QUICKSTART)
    before = Q.comm.collectives
    steps = apply("sign", Q, source(Q.shape, 0)).steps
    return (Q.comm.collectives - before) / steps


def _exchange_seconds(size: int) -> float:
    comm, data, seconds = world(), np.zeros(size, np.uint8), []
    received = data.copy()
    for _ in range(200):
        start = time.perf_counter()
        comm.mpi.Sendrecv(data, 1 - comm.rank, recvbuf=received, source=1 - comm.rank)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


if __name__ == "__main__":
    network = _exchange_seconds(8), 2**19 / _exchange_seconds(2**19)
    if world().rank == 0:
        print(json.dumps(network))
