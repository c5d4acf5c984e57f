"""The exchange of a block's faces with its neighbours: through shared memory on a node, or else by PETSc scatter."""

from distrec.comm.halo.exchange import Halo

__all__ = ["Halo"]
