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
from distrec.lattice.dirac import clover, formula
from distrec.lattice.dirac.kernel import EVEN, EVERY_SITE, ODD, Kernel, PackedLinks
from distrec.lattice.dirac.lanes import Lanes
from distrec.lattice.gauge.field import GaugeField

# The largest error, in units of the precision's rounding error and of the largest entry.
_TOLERANCE = 50
_EXTENTS = (4, 4, 4, 4)
_MASS, _MU, _ALPHA, _BETA, _GAMMA, _WEIGHT = -1.3, 0.4, 0.7, -0.6, 0.9, 0.3
# The calls that are tried. Between them they take every branch of a kernel: y, whether the old `out` and a total
# are added to, and the sites that are written.
_CALLS = (
    (None, False, False, EVERY_SITE),
    ("x", False, True, EVERY_SITE),
    ("y", True, False, EVERY_SITE),
    ("out", False, False, EVEN),
    ("y", False, False, ODD),
)


def first_fault(kernel: Kernel) -> str | None:
    """What a kernel gets wrong on a small block, or None."""
    return next((variant for variant, found, exact in _trials(kernel) if not _agree(found, exact)), None)


def _trials(kernel: Kernel) -> Iterator[tuple[str, Array, Array]]:
    """A name, a result and the formula's result, for each way in which a kernel can be called.

    Each direction is tried whole and cut into lanes, with and without a halo and a clover term. The block is its
    own neighbour, so what it packs is also what it has to unpack.
    """
    links, blocks, *fields = _small_problem()
    bits = kernel.lanes.bit_length() - 1
    for first in range(0, 4, max(bits, 1)):
        lanes = Lanes(_EXTENTS, tuple((first + i) % 4 for i in range(bits)))
        plain, improved = PackedLinks(kernel, lanes, links), PackedLinks(kernel, lanes, links, blocks)
        x, y, Dx, Qx, gamma5_x, Cx, gamma5_Cx, odd = (lanes.arranged(field, kernel.dtype) for field in fields)
        out, total = aligned_empty((2, x.size), kernel.dtype)
        for split, stream, packed in [
            *itertools.product((False, True), (False, True), [plain]),
            (True, True, improved),
        ]:
            gamma5 = (split + stream + first) % 2 == 0
            image, diagonal = (Qx, (4 + _MASS) * gamma5_x) if gamma5 else (Dx, (4 + _MASS) * x)
            if packed is improved:
                image, diagonal = np.add([image, diagonal], gamma5_Cx if gamma5 else Cx)
            stencil = packed.stencil([split] * 4, _MASS, _MU, gamma5=gamma5, stream=stream)
            halo = aligned_empty((2 * sum(stencil.face_bytes()) // x.itemsize,), kernel.dtype)
            name = ("a halo" if split else "no halo") + " and streaming stores" * stream
            name += " and a clover term" * (packed is improved)
            for term, adds_old, sums, parity in _CALLS:
                out[...], total[...], halo[...] = y, y, np.nan
                added = {None: None, "x": x, "y": y, "out": out}[term]
                exact = _ALPHA * (image if parity == EVERY_SITE else image - diagonal) + _GAMMA * adds_old * y
                exact += 0 if added is None else _BETA * added
                call = _ALPHA, _BETA, added, _GAMMA, out if adds_old else None, _WEIGHT, total if sums else None
                stencil.pack(x, halo)
                for part in range(2):
                    stencil.sweep(x, out, *call, parity, part, 2)
                stencil.unpack(halo, out, _ALPHA, parity)
                yield name, out, exact if parity == EVERY_SITE else np.where(odd == parity, exact, y)
                if sums:
                    yield name, total, y + _WEIGHT * x


@functools.cache
def _small_problem() -> tuple[Array, ...]:
    """Any complex links and clover term C; and x, y, D x, Q x, Gamma5 x, C x, Gamma5 C x and each entry's parity."""
    block, rng = Decomposition(Communicator(), _EXTENTS), np.random.default_rng(0)
    links, C, x, y = (_random(rng, *block.shape, *item) for item in ((4, 3, 3), (2, 18), (4, 3), (4, 3)))
    Dx, Cx, G5 = formula.wilson_dirac(GaugeField(block, links), _MASS, _MU, x), clover.apply(C, x), formula.GAMMA5
    return links, C, x, y, Dx, G5 @ Dx, G5 @ x, Cx, G5 @ Cx, np.indices(x.shape)[:4].sum(axis=0) % 2


class FaceCheck:
    """Q times a test field by the formula, at a few sites of this rank's block. Creating one is collective.

    The sites have the first, middle or last coordinate in each direction, so they cover every face, edge and
    corner. The test field is known in closed form, so the formula needs no halo of it.
    """

    def __init__(self, gauge: GaugeField, mass: float, mu: float, blocks: Array | None = None) -> None:
        self._block = block = gauge.block
        rng = np.random.default_rng(0)
        self._factors = [_random(rng, extent, 4, 3) for extent in block.lattice]
        sample = [np.array([0, extent // 2, extent - 1]) for extent in block.extents]
        self._here = np.ix_(*sample[::-1])
        with np.errstate(all="ignore"):
            exact = (4 + mass) * self._field(sample)
            exact += 0 if blocks is None else clover.apply(blocks[self._here], self._field(sample))
            for nu in DIRECTIONS:
                U = gauge.direction(nu)
                behind = U[np.ix_(*(sample[other] - (other == nu) for other in DIRECTIONS[::-1]))]
                if block.grid[nu] > 1:
                    ranks = block.neighbour(nu, 1), block.neighbour(nu, -1)
                    face = block.comm.exchange(behind.take([0], 3 - nu), *ranks)
                    behind[(*[slice(None)] * (3 - nu), sample[nu] == 0)] = face
                exact += formula.hops(
                    nu, mu, U[self._here], self._field(sample, nu, 1), behind, self._field(sample, nu, -1)
                )
            self._exact = formula.GAMMA5 @ exact

    def holds(self, apply: Callable[[Array], Array]) -> bool:
        """Whether `apply`, from fields to fields, agrees on all ranks. Collective."""
        with np.errstate(all="ignore"):
            found = apply(self._field([np.arange(extent) for extent in self._block.extents]))[self._here]
            # Links that are not finite are the user's mistake, which the solver will name.
            right = not np.isfinite(self._exact).all() or _agree(found, self._exact)
        return all(self._block.comm.gather(right))

    def _field(self, sites: list[Array], nu: int = 0, step: int = 0) -> Array:
        """The test field on a grid of local coordinates, moved by `step` in direction nu."""
        block = self._block
        x, y, z, t = (
            self._factors[mu][(block.origin[mu] + sites[mu] + step * (mu == nu)) % block.lattice[mu]]
            for mu in DIRECTIONS
        )
        return t[:, None, None, None] * (z[:, None, None] * (y[:, None] * x))


def _random(rng: np.random.Generator, *shape: int) -> Array:
    return rng.uniform(0.5, 1.5, shape) * np.exp(2j * np.pi * rng.random(shape))


def _agree(found: Array, exact: Array) -> bool:
    return bool(np.abs(found - exact).max() <= _TOLERANCE * np.finfo(found.dtype).eps * np.abs(exact).max())
