"""Finding out how this process was started, and giving it its share of the machine."""

import functools
import os
import re
import sys
from contextlib import AbstractContextManager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController, threadpool_limits

from distrec.comm import mpi, petsc
from distrec.comm.communicator import Communicator
from distrec.errors import InputError

# The variables in which Open MPI, MPICH and its relatives, MVAPICH, SLURM and Cray PALS give a process
# its rank and the number of ranks. Bare PMIx gives only the rank.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANK_ONLY = ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "PMI_ID")
# Those in which they give the number of ranks on this node.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def launched_as() -> tuple[int, int | None]:
    """This process's rank and the number of ranks, as the launcher gave them. None is an unknown number."""
    for rank, size in _LAUNCHERS:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    for rank in _RANK_ONLY:
        if rank in os.environ:
            return int(os.environ[rank]), None
    return 0, 1


def launched_on_node() -> int:
    """The ranks that the launcher started on this node, whichever communicators they work in. 1 if it does not say."""
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    # SLURM writes "64(x3),32" for three nodes with 64 tasks and one with 32.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    node = int(os.environ.get("SLURM_NODEID") or 0)
    return counts[node] if node < len(counts) else 1


def shares_node(comm: Communicator) -> bool:
    """Whether this process is one of several ranks, in `comm` or outside it."""
    return comm.size > 1 or launched_on_node() > 1


def world() -> Communicator:
    """All ranks of this run. A process that was started alone does not load MPI."""
    _, size = launched_as()
    if size == 1 and "mpi4py.MPI" not in sys.modules:
        return Communicator()
    MPI = mpi.load()
    if MPI.COMM_WORLD.size == 1 and size not in (1, None):
        raise InputError(
            f"the launcher started {size} processes, but each sees itself as rank 0 of 1. Use the mpirun of "
            "the MPI library that mpi4py loads; with srun, pass --mpi=pmix (Open MPI) or --mpi=pmi2 (MPICH)."
        )
    return Communicator(MPI.COMM_WORLD)


def limit_blas_threads(comm: Communicator) -> int | None:
    """Limit BLAS to this rank's share of its node's cores, unless the user has chosen. Collective.

    Returns the limit, or None where the user's choice stands.
    """
    share = _core_share(comm)
    if any(os.environ.get(name) for name in _THREAD_VARIABLES):
        return None
    # The limit reaches only the libraries already loaded, and SciPy and PETSc each bring a BLAS.
    import scipy.linalg  # noqa: F401

    if comm.size > 1:
        with suppress(InputError):
            petsc.load()
    threadpool_limits(share)
    return share


def one_lapack_thread() -> AbstractContextManager[object]:
    """Keep SciPy's own copy of OpenBLAS, which sees only small matrices, to one thread within a block.

    The wheels of NumPy and SciPy each have a pool of threads, and the idle one spins on the other's cores.
    """
    return _scipy_pool().limit(limits=1)


@functools.cache
def _scipy_pool() -> Any:
    pools = ThreadpoolController()
    return pools.select(filepath=[pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]])


def _core_share(comm: Communicator) -> int:
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    known = [mine]
    if comm.size > 1:
        from mpi4py import MPI

        node = comm.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        known = node.allgather(mine)
        node.Free()
    rivals = sum(1 for cores in known if cores & mine)
    # Ranks outside the communicator cannot be asked for their cores. All got theirs from those of the launcher.
    launchers = len(mine)
    with suppress(AttributeError, OSError):
        launchers = max(launchers, len(os.sched_getaffinity(os.getppid())))
    return max(1, min(len(mine) // rivals, launchers // launched_on_node()))
