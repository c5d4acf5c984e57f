import itertools

import numpy as np
import pytest
from support import QUICKSTART_FIELD, cli, plaquette

from distrec import read_gauge
from distrec.comm.decomposition import Decomposition
from distrec.lattice.gauge.heatbath import markov_chain


def mean_plaquette(comm, lattice, beta, skip, count):
    chain = markov_chain(Decomposition(comm, lattice), beta, 1)
    return np.mean([gauge.plaquette() for gauge in itertools.islice(chain, skip, skip + count)])


def test_strong_coupling_series(serial):
    assert mean_plaquette(serial, (4, 4, 4, 4), 1.0, 5, 30) == pytest.approx(1 / 18 + 1 / 216, abs=0.003)


def test_weak_coupling_series_with_odd_extents(serial):
    assert mean_plaquette(serial, (3, 5, 3, 4), 40.0, 10, 15) == pytest.approx(1 - 2 / 40 - 1.22 / 40**2, abs=0.001)


def test_beta_6_gives_the_known_plaquette(serial):
    assert mean_plaquette(serial, (6, 6, 6, 6), 6.0, 15, 15) == pytest.approx(0.594, abs=0.005)


def test_a_seed_gives_the_same_field_whatever_the_last_bits(serial):
    first, second = (markov_chain(Decomposition(serial, (3, 3, 3, 3)), 5.6, 1) for _ in range(2))
    next(first)
    next(second).links[...] *= 1 + 1e-15
    one, other = (next(itertools.islice(chain, 40, None)) for chain in (first, second))
    assert np.abs(one.links - other.links).max() < 1e-14


def test_quickstart_field():
    assert QUICKSTART_FIELD.stat().st_size < 10**6
    assert plaquette(read_gauge(QUICKSTART_FIELD).links) == pytest.approx(0.594, abs=0.004)


@pytest.mark.mpi
@pytest.mark.splits
def test_generated_field_does_not_depend_on_the_ranks(serial, folder):
    assert cli("gauge", "generate", folder / "field", "--lattice", 2, 3, 4, 4, "--sweeps", 2, "--seed", 3) == 0
    alone = next(itertools.islice(markov_chain(Decomposition(serial, (2, 3, 4, 4)), 6.0, 3), 1, None))
    gauge = read_gauge(folder / "field")
    assert np.abs(gauge.links - alone.links[gauge.slices]).max() < 1e-10
