import itertools

import numpy as np
import pytest
from gauge_files import bare
from support import SAMPLE_FIELD, cli, links, plaquette

from distrec import read_gauge
from distrec.comm.decomposition import Decomposition
from distrec.lattice.gauge.field import GaugeField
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


def test_sample_field():
    assert SAMPLE_FIELD.stat().st_size < 10**6
    assert plaquette(read_gauge(SAMPLE_FIELD).links) == pytest.approx(0.594, abs=0.004)


@pytest.mark.mpi
@pytest.mark.splits
def test_generated_field_does_not_depend_on_the_ranks(serial, folder):
    assert cli("gauge", "generate", folder / "field", "--lattice", 2, 3, 4, 4, "--sweeps", 2, "--seed", 3) == 0
    alone = next(itertools.islice(markov_chain(Decomposition(serial, (2, 3, 4, 4)), 6.0, 3), 1, None))
    gauge = read_gauge(folder / "field")
    assert np.abs(gauge.links - alone.links[gauge.slices]).max() < 1e-10


@pytest.mark.mpi
@pytest.mark.splits
@pytest.mark.parametrize("times", [(1, 1, 1, 1), (2, 1, 1, 3)])
def test_a_start_is_repeated_to_fill_the_lattice(comm, serial, folder, times):
    comm.on_root(lambda: np.save(folder / "start.npy", links((2, 3, 2, 2))))
    lattice = ["--lattice", *np.multiply((2, 3, 2, 2), times)] * (max(times) > 1)
    assert cli("gauge", "generate", folder / "field", "--start", folder / "start.npy", "--sweeps", 1, *lattice) == 0
    whole = np.tile(links((2, 3, 2, 2)), (*times[::-1], 1, 1, 1))
    alone = next(markov_chain(GaugeField(Decomposition(serial, whole.shape[3::-1]), whole), 6.0, 1))
    gauge = read_gauge(folder / "field")
    assert np.abs(gauge.links - alone.links[gauge.slices]).max() < 1e-10


def test_copies_of_a_thermalised_start_stay_thermalised_and_part_ways(tmp_path):
    options = "--start", SAMPLE_FIELD, "--lattice", 8, 8, 8, 16, "--sweeps", 1
    assert cli("gauge", "generate", tmp_path / "field", *options) == 0
    U = read_gauge(tmp_path / "field").links
    assert plaquette(U) == pytest.approx(0.594, abs=0.004)
    assert np.abs(U[:8] - U[8:]).mean() > 0.1


def test_a_chain_from_a_field_has_other_random_numbers_than_a_cold_one(serial):
    block = Decomposition(serial, (2, 2, 2, 2))
    cold, warm = (next(markov_chain(start, 6.0, 1)) for start in (block, GaugeField.unit(block)))
    assert np.abs(cold.links - warm.links).mean() > 0.1


def test_starts_that_cannot_be_used(tmp_path, capsys):
    U = links((2, 2, 2, 6)).copy()
    U[-1, ..., 3, :, :] = 0
    np.save(tmp_path / "open.npy", U)
    (tmp_path / "bare.lime").write_bytes(bare(U))
    for options, cause in [
        ((SAMPLE_FIELD, "--lattice", 8, 12, 8, 8), "in y, 12 is not a multiple of 8"),
        ((SAMPLE_FIELD, "--lattice", 8, 8, 8, 4), "in t, 4 is not a multiple of 8"),
        ((tmp_path / "absent",), "absent"),
        ((tmp_path / "bare.lime", "--lattice", 2, 2, 2, 6), "That flag is for `gauge convert`"),
        ((tmp_path / "open.npy",), "cannot start from a field with an open boundary"),
    ]:
        assert cli("gauge", "generate", tmp_path / "field", "--start", *options) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "field").exists()
