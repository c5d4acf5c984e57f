"""The eigenvectors of Q whose eigenvalues are nearest to 0, which lattice physicists call its low modes."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from distrec.arrays import Array, as_pairs, from_pairs
from distrec.krylov.algebra import Compiled, Operator, Vectors
from distrec.krylov.bases import diagonalise, projected, residuals_of
from distrec.krylov.deflation.interval import Interval
from distrec.krylov.snapshot import Part

# An interval that starts lower than this share of its end is of no use, and rounding would make it start at 0.
_LOWEST = 1e-12


@dataclass(frozen=True, eq=False)
class LowModes:
    """An orthonormal basis U of a nearly invariant subspace of Q, which it owns. All methods are collective."""

    vectors: Vectors
    T: Array  # U* Q U. It is diagonal if Q is Hermitian, and then the vectors are eigenvectors
    residuals: Array  # the norms of the columns of Q U - U T
    interval: Interval  # where the rest of the spectrum of Q^2 seems to lie. No result rests on that unchecked

    @classmethod
    def spanning(cls, Q: Operator, U: Vectors, above: Interval) -> "LowModes":
        """From any orthonormal vectors, which they take over. The modes that are wanted have Q^2 below `above`."""
        T = projected(Q, U)
        T = diagonalise(Q, U, T, np.abs) if Q.hermitian else T
        squares = np.abs(T if Q.hermitian else np.linalg.eigvals(T)) ** 2
        low = Q.comm.agree(float(np.max(squares, where=squares < above.low, initial=0))) or above.low
        return cls(
            U,
            np.diag(T) if Q.hermitian else T,
            residuals_of(Q, U, T),
            replace(above, low=max(low, _LOWEST * above.top)),
        )

    @classmethod
    def restored(cls, Q: Compiled, part: Part) -> "LowModes":
        """From what `stored` returned, for a matrix in any precision."""
        facts = part.facts
        return cls(
            part.vectors_for(Q), from_pairs(facts["T"]), np.array(facts["residuals"]), Interval(*facts["interval"])
        )

    def __len__(self) -> int:
        return len(self.vectors)

    def stored(self, Q: Compiled | None = None) -> Part:
        """It shares their storage. Q is their matrix, if that is in single precision."""
        facts = {"T": as_pairs(self.T), "residuals": self.residuals.tolist(), "interval": astuple(self.interval)}
        return Part(facts, list(self.vectors), Q.widen if Q else np.asarray)
