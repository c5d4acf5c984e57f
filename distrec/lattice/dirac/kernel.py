"""A compiled kernel, and a block's links as it wants them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distrec.arrays import Array
from distrec.lattice.dirac import _stencil
from distrec.lattice.dirac.lanes import Lanes

EVERY_SITE, EVEN, ODD = -1, 0, 1
_SPARE_BYTES = 64


class Kernel(NamedTuple):
    """The stencil as compiled for one SIMD path, one precision and one number of lanes."""

    path: str
    real_bytes: int
    lanes: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"c{2 * self.real_bytes}")

    @property
    def precision(self) -> str:
        return "double" if self.real_bytes == 8 else "single"


class PackedLinks:
    """Links of shape (t, z, y, x, 4, 3, 3), and any clover term, in a kernel's precision and the order of `lanes`."""

    def __init__(self, kernel: Kernel, lanes: Lanes, links: Array, clover: Array | None = None) -> None:
        self.kernel, self.lanes, self._spare = kernel, lanes, _SPARE_BYTES // kernel.dtype.itemsize
        self._numbers = lanes.arranged(links, kernel.dtype, self._spare)
        self._clover = None if clover is None else lanes.arranged(clover, kernel.dtype, self._spare)

    def unpacked(self) -> Array:
        return self.lanes.restored(self._numbers[: -self._spare], (4, 3, 3))

    def unpacked_clover(self) -> Array | None:
        return None if self._clover is None else self.lanes.restored(self._clover[: -self._spare], (2, 18))

    def stencil(
        self, split: Sequence[bool], mass: float, mu: float, *, gamma5: bool, stream: bool, tile: int | None = None
    ) -> _stencil.Stencil:
        """D, or Gamma5 D, for a block whose neighbours are on other ranks in the directions that are `split`.

        A sweep goes through the block in tiles that fit the cache. `tile` limits their extents in y and z.
        """
        lanes = self.lanes
        numbers = 4 + mass, math.exp(mu), -1 if gamma5 else 1, tile or max(lanes.extents)
        shape = lanes.moves(tuple(split), self.kernel.real_bytes), lanes.extents, lanes.cuts, tuple(split)
        return _stencil.Stencil(self.kernel, self._numbers, self._clover, *shape, stream, *numbers)
