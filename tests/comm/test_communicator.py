import numpy as np
import psutil
import pytest
from support import SMALL, finish, links, needs_mpirun, start

from distrec import InputError, WilsonOperator, apply, read_gauge
from distrec.krylov.rfom import quadrature

BEYOND_2_GIB = """
import numpy as np
from distrec.comm.launch import world
comm, size = world(), 2**31 + 8

def large():
    array = np.zeros(size, np.uint8)
    array[-1] = 7
    return array

def traded():
    pieces = {0: np.empty(size, np.uint8)} if comm.rank else {}
    comm.trade([] if comm.rank else [1], lambda rank: large(), pieces)
    return pieces.get(0)

for call in (
    lambda: comm.deal([None, large()] if comm.rank == 0 else None),
    traded,
    lambda: comm.on_root(large),
):
    received = call()
    assert comm.rank == 0 or (received.size, received[-1]) == (size, 7)
    del received
"""


@pytest.mark.mpi
@pytest.mark.splits
def test_an_error_on_the_last_rank_reaches_all(comm):
    def local_work():
        with comm.shared_errors():
            if comm.rank == comm.size - 1:
                raise InputError("only here")

    with pytest.raises(InputError, match="only here"):
        local_work()


@needs_mpirun
@pytest.mark.skipif(psutil.virtual_memory().available < 8e9, reason="this needs 8 GB of memory")
@pytest.mark.slow
def test_objects_of_over_2_gib_cross_ranks():
    assert finish(start("-m", "mpi4py", "-c", BEYOND_2_GIB, module=None, ranks=2))[0] == 0


@pytest.mark.mpi
@pytest.mark.splits
def test_every_collective_of_a_solve_is_counted(comm):
    """The scaling model is fed with this count."""
    calls, Q = [], WilsonOperator(read_gauge(links(SMALL)), mass=-1.4, mu=0.3)
    Q.compiled().single()  # its halo needs the real communicator

    class Counting:
        def __getattr__(self, name):
            calls.append(name)
            return getattr(comm.mpi, name)

    before, Q.comm.mpi = Q.comm.collectives, Counting()
    result = apply("sign", Q, Q.random(0))
    assert Q.comm.collectives - before > 4 * result.steps
    if comm.size > 1:
        assert Q.comm.collectives - before == len(calls) - calls.count("Split_type")
    Q.close()


@pytest.mark.mpi
@pytest.mark.splits
def test_every_rank_solves_the_quadratures_systems_and_rank_0_binds(comm, monkeypatch):
    def integrate(*arguments, original=quadrature.integrate):
        rules.append(rule := original(*arguments))
        rule.y[...] *= 1 + comm.rank
        return rule

    rules, Q = [], WilsonOperator(read_gauge(links(SMALL)), mass=-1.4, mu=0.3)
    monkeypatch.setattr(quadrature, "integrate", integrate)
    closed, by_quadrature = (apply("sign", Q, Q.random(0), method=method).x for method in ("rfom", "rfom-v2"))
    assert rules
    assert np.abs(closed - by_quadrature).max() < 1e-9
    Q.close()
