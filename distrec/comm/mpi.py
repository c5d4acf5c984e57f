"""Starting MPI."""

import os
from typing import Any

from distrec.errors import InputError


def load() -> Any:
    """The module mpi4py.MPI, initialised."""
    # Started alone, Open MPI 4 would launch a daemon, and abort on a machine with no network.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second is that of an mpi4py which finds no MPI library
        raise InputError(
            f"several ranks need mpi4py and an MPI, which could not be loaded ({str(error).splitlines()[0]}). For "
            "lattice jobs on one node, `pip install '.[node]'` in the checkout is enough. For all jobs, run "
            "`make setup` there and activate .venv (see docs/install.md). One process needs neither."
        ) from error
    return MPI
