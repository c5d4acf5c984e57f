import math

import numpy as np
import pytest
from support import gaussian, grids

from distrec import InputError, noise
from distrec.comm.decomposition import Decomposition, choose_grid

LATTICE = (5, 4, 7, 6)


@pytest.mark.parametrize("ranks", [1, 2, 3, 5, 6, 7, 12, 35, 64, 4096])
def test_any_rank_count_that_fits_gets_a_grid(ranks):
    grid = choose_grid((8, 8, 8, 8), ranks)
    assert math.prod(grid) == ranks
    assert max(grid) <= 8


def test_grid_cuts_the_long_direction():
    assert choose_grid((32, 4, 4, 4), 4) == (4, 1, 1, 1)
    assert choose_grid((8, 8, 8, 8), 2) == (1, 1, 1, 2)


@pytest.mark.parametrize(
    ("ranks", "grid", "cause"),
    [(11, None, "cannot be split"), (4, (1, 1, 1, 2), "product"), (16, (16, 1, 1, 1), "more ranks than sites")],
)
def test_impossible_grids_are_refused(ranks, grid, cause):
    with pytest.raises(InputError, match=cause):
        choose_grid((8, 8, 8, 8), ranks, grid)


@pytest.mark.mpi
@pytest.mark.splits
def test_blocks_cover_the_lattice_once_and_shift_like_a_roll(comm):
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
