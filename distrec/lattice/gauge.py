"""A distributed SU(3) gauge field."""

import itertools
from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array
from distrec.comm.decomposition import DIRECTIONS, Decomposition


@dataclass(frozen=True, eq=False)
class GaugeField:
    """This rank's links U_mu(n), as complex128 of shape (t, z, y, x, mu, row, column)."""

    block: Decomposition
    links: Array

    @classmethod
    def unit(cls, block: Decomposition) -> "GaugeField":
        """The free field."""
        return cls(block, np.tile(np.eye(3, dtype=np.complex128), (*block.shape, 4, 1, 1)))

    def direction(self, mu: int) -> Array:
        """A view of the links U_mu."""
        return self.links[..., mu, :, :]

    def plaquette(self) -> float:
        """The mean of Re tr U_mu(n) U_nu(n+mu) U_mu(n+nu)* U_nu(n)* / 3. Collective."""
        U, shift = self.direction, self.block.shift
        total = sum(
            np.vdot(U(nu) @ shift(U(mu), nu, 1), U(mu) @ shift(U(nu), mu, 1)).real
            for mu, nu in itertools.combinations(DIRECTIONS, 2)
        )
        return float(self.block.comm.sum(total)) / (18 * self.block.global_volume)

    def link_trace(self) -> float:
        """The mean of Re tr U_mu(n) / 3. Collective."""
        total = np.trace(self.links, axis1=-2, axis2=-1).real.sum()
        return float(self.block.comm.sum(total)) / (12 * self.block.global_volume)
