"""The three-link paths that close a link into a plaquette."""

from distrec.arrays import Array
from distrec.comm.decomposition import Decomposition
from distrec.lattice.gauge.su3 import times


def staples(block: Decomposition, along: Array, mu: int, across: Array, nu: int) -> tuple[Array, Array]:
    """The paths from n to n + mu by way of n + nu, and by way of n - nu. Collective.

    `along` and `across` are the links to use in the directions mu and nu.
    """
    beyond = block.shift(across, mu, 1)
    above = times(times(across, block.shift(along, nu, 1)), beyond, dagger_b=True)
    return above, block.shift(times(across, times(along, beyond), dagger_a=True), nu, -1)
