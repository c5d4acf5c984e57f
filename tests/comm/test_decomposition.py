import itertools
import math

import numpy as np
import pytest
from support import gaussian, grids

from distrec import InputError, noise
from distrec.comm.decomposition import Decomposition, choose_grid, cuts
from distrec.comm.placement import place

LATTICE = (5, 4, 7, 6)


@pytest.mark.parametrize("ranks", [1, 2, 3, 5, 6, 7, 12, 35, 64, 4096])
def test_any_rank_count_that_fits_gets_a_grid(ranks):
    grid = choose_grid((8, 8, 8, 8), ranks)
    assert math.prod(grid) == ranks
    assert max(grid) <= 8


def test_grid_cuts_the_long_direction():
    assert choose_grid((32, 4, 4, 4), 4) == (4, 1, 1, 1)
    assert choose_grid((8, 8, 8, 8), 2) == (1, 1, 1, 2)


def test_cuts_leave_no_block_empty_or_longer_than_it_has_to_be():
    for extent, ranks in itertools.combinations_with_replacement(range(64, 0, -1), 2):
        lengths = np.diff(ends := cuts(extent, ranks))
        assert (ends[0], ends[-1], len(lengths), lengths.max()) == (0, extent, ranks, math.ceil(extent / ranks))
        assert lengths.min() > 0
    assert cuts(16, 3) == [0, 4, 10, 16]


@pytest.mark.parametrize(
    ("lattice", "ranks"), [((28, 28, 28, 56), 512), ((20, 20, 20, 40), 512), ((24, 24, 24, 48), 1024)]
)
def test_blocks_keep_their_lanes(lattice, ranks):
    for block in itertools.product(*map(set, map(np.diff, map(cuts, lattice, choose_grid(lattice, ranks))))):
        assert math.prod(block) % 8 == 0


def sites_sent_between_nodes(lattice, nodes_in_grid):
    block = np.divide(lattice, nodes_in_grid.shape)
    crossings = [np.count_nonzero(nodes_in_grid != np.roll(nodes_in_grid, 1, mu)) for mu in range(4)]
    return 2 * np.dot(crossings, block.prod() / block)


@pytest.mark.parametrize("cyclic", [False, True])
def test_each_node_gets_a_compact_part_of_the_lattice(cyclic):
    """The best 16 parts of 32^4 are 16 x 16 x 16 x 16 or 32 x 16 x 16 x 8, with 32768 sites on their faces."""
    nodes = np.arange(1024) % 16 if cyclic else np.arange(1024) // 64
    ranks = place((32,) * 4, (4, 4, 8, 8), tuple(nodes))
    assert sorted(ranks.ravel()) == list(range(1024))
    assert sites_sent_between_nodes((32,) * 4, nodes[ranks]) == 16 * 32768


def test_nodes_of_different_sizes_get_boxes_too():
    nodes = np.repeat(range(3), (32, 16, 16))
    ranks = place((8, 8, 16, 16), (2, 2, 4, 4), tuple(nodes))
    assert (nodes[ranks] == nodes[ranks][:1, :1]).all()


def test_on_one_node_the_ranks_follow_each_other_with_x_fastest():
    assert place((8,) * 4, (2, 3, 1, 4), (0,) * 24).ravel(order="F").tolist() == list(range(24))


@pytest.mark.parametrize(
    ("ranks", "grid", "cause"),
    [(11, None, "cannot be split"), (4, (1, 1, 1, 2), "product"), (16, (16, 1, 1, 1), "more ranks than sites")],
)
def test_impossible_grids_are_refused(ranks, grid, cause):
    with pytest.raises(InputError, match=cause):
        choose_grid((8, 8, 8, 8), ranks, grid)


@pytest.mark.mpi
@pytest.mark.splits
@pytest.mark.parametrize("nodes", [1, 2])
def test_blocks_cover_the_lattice_once_and_shift_like_a_roll(comm, nodes):
    comm.nodes = tuple(rank % nodes for rank in range(comm.size))
    whole = gaussian((*LATTICE[::-1], 2))
    for grid in grids(comm, LATTICE):
        block = Decomposition(comm, LATTICE, grid)
        numbers = np.concatenate(comm.gather(block.site_numbers().ravel()))
        assert np.array_equal(np.sort(numbers), np.arange(math.prod(LATTICE)))
        for mu in range(4):
            for step in (1, -1):
                assert np.array_equal(
                    block.shift(whole[block.slices], mu, step), np.roll(whole, -step, 3 - mu)[block.slices]
                )


@pytest.mark.mpi
@pytest.mark.splits
def test_random_numbers_do_not_depend_on_the_ranks(comm):
    whole = noise.gaussian((0, 5), np.arange(math.prod(LATTICE)).reshape(LATTICE[::-1]), 3)
    for grid in grids(comm, LATTICE):
        block = Decomposition(comm, LATTICE, grid)
        assert np.allclose(noise.gaussian((0, 5), block.site_numbers(), 3), whole[block.slices], rtol=1e-14, atol=0)


def test_gaussian_numbers_have_gaussian_moments():
    z = noise.gaussian((0, 1), np.arange(50000), 4)
    moments = [
        z.mean(),
        (z**2).mean(),
        (abs(z) ** 2).mean() - 1,
        (abs(z) ** 4).mean() / 2 - 1,
        (z[1:] * z[:-1].conj()).mean(),
    ]
    assert np.abs(moments).max() < 0.02
