"""Checks of the compiled stencil against the formula, on the processor that is about to run it.

A compiler can turn correct source into wrong machine code, and a wrong operator gives a wrong result that
looks converged. Each check takes milliseconds.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.comm.decomposition import DIRECTIONS, Decomposition
from distrec.lattice.dirac import _stencil, formula
from distrec.lattice.gauge.field import GaugeField

_TOLERANCE = 1e-12
# From three sites on, the neighbours ahead and behind differ, and there is an interior.
_EXTENTS = (4, 3, 3, 3)
_MASS, _MU, _ALPHA, _BETA = -1.3, 0.4, 0.7, -0.6
_HALF_SPINOR = 6


def first_fault(path: str) -> str | None:
    """What a SIMD path gets wrong on a small block, or None. It tries every variant of every kernel."""
    return next((variant for variant, found, exact in _trials(path) if not _agree(found, exact)), None)


def _trials(path: str) -> Iterator[tuple[str, Array, Array]]:
    """A name, a result and the formula's result, for each way in which the kernels can be called.

    The block is its own neighbour in a split direction, so what it packs is also what it has to unpack.
    """
    links, x, y, Dx = _small_problem()
    out = aligned_empty(x.shape)
    splits = [(), *((mu,) for mu in DIRECTIONS), tuple(DIRECTIONS)]
    for directions, stream, lower_sign in itertools.product(splits, (False, True), (1, -1)):
        split = tuple(mu in directions for mu in DIRECTIONS)
        stencil = _stencil.Stencil(path, links, _EXTENTS, split, stream, 4 + _MASS, np.exp(_MU), lower_sign)
        halo = aligned_empty((sum(2 * _HALF_SPINOR * x.size // 12 // _EXTENTS[mu] for mu in directions),))
        image = _ALPHA * Dx * (1, 1, lower_sign, lower_sign)
        name = f"a halo in {' '.join('xyzt'[mu] for mu in directions)}" if directions else "no halo"
        name += " and streaming stores" * stream
        for added, term in ((None, 0), (y, y), (x, x), (out, y)):
            out[...], halo[...] = y if added is out else np.nan, np.nan
            stencil.pack(x, halo)
            for part in range(2):
                stencil.sweep(x, out, _ALPHA, _BETA, added, part, 2)
            stencil.unpack(halo, out, _ALPHA)
            yield name, out, image + _BETA * term


@functools.cache
def _small_problem() -> tuple[Array, Array, Array, Array]:
    """Links that are any complex matrices, and x, y and D x with colour before spin, as the stencil has them."""
    block, rng = Decomposition(Communicator(), _EXTENTS), np.random.default_rng(0)
    links, x, y = (_random(rng, *block.shape, *item) for item in ((4, 3, 3), (3, 4), (3, 4)))
    Dx = formula.wilson_dirac(GaugeField(block, links), _MASS, _MU, x.swapaxes(-1, -2))
    return links, x, y, Dx.swapaxes(-1, -2)


def holds_on_faces(gauge: GaugeField, mass: float, mu: float, left: Array, apply: Callable[[Array], Array]) -> bool:
    """Whether `apply`, from fields to fields, is the spin matrix `left` times D on this rank's block. Collective.

    It is compared with the formula at the first, middle and last coordinate of each direction, which covers
    every face, edge and corner. The test field is known in closed form, so the formula needs no halo of it.
    """
    block, rng = gauge.block, np.random.default_rng(0)
    factors = [_random(rng, extent, 4, 3) for extent in block.lattice]

    def psi(sites: list[Array], nu: int = 0, step: int = 0) -> Array:
        """The test field on a grid of local coordinates, moved by `step` in direction nu."""
        x, y, z, t = (
            factors[mu][(block.origin[mu] + sites[mu] + step * (mu == nu)) % block.lattice[mu]] for mu in DIRECTIONS
        )
        return t[:, None, None, None] * (z[:, None, None] * (y[:, None] * x))

    sample = [np.array([0, extent // 2, extent - 1]) for extent in block.extents]
    here = np.ix_(*sample[::-1])
    with np.errstate(all="ignore"):
        exact = (4 + mass) * psi(sample)
        for nu in DIRECTIONS:
            U = gauge.direction(nu)
            behind = U[np.ix_(*(sample[mu] - (mu == nu) for mu in DIRECTIONS[::-1]))]
            if block.grid[nu] > 1:
                outside = (*[slice(None)] * (3 - nu), sample[nu] == 0)
                face = block.comm.exchange(behind.take([0], 3 - nu), block.neighbour(nu, 1), block.neighbour(nu, -1))
                behind[outside] = face
            exact += formula.hops(nu, mu, U[here], psi(sample, nu, 1), behind, psi(sample, nu, -1))
        found = apply(psi([np.arange(extent) for extent in block.extents]))[here]
        # Links that are not finite are the user's mistake, which the solver will name.
        return not np.isfinite(exact).all() or _agree(found, left @ exact)


def _random(rng: np.random.Generator, *shape: int) -> Array:
    numbers = aligned_empty(shape)
    numbers[...] = rng.uniform(0.5, 1.5, shape) * np.exp(2j * np.pi * rng.random(shape))
    return numbers


def _agree(found: Array, exact: Array) -> bool:
    return bool(np.abs(found - exact).max() <= _TOLERANCE * np.abs(exact).max())
