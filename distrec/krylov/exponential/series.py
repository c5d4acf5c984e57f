"""Summing the series of one time step on a vector."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.blocks import chunks, combine
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.exponential.ellipse import Ellipse

# The length of every third term is noted. An even stride would see only one half of a second-order system.
_STRIDE = 3
# The terms between two tests of a sum that has reached its degree, and between two looks at one that has not.
_TEST_EVERY, _LOOK_EVERY = 4, 96
# A term that is this many times as long as any on the ellipse shows that the step is too long.
_RUNAWAY = 1e12
# Beyond the ellipse, the polynomials that were left out are larger than the last ones.
_TAIL_CAUTION = 4


@dataclass(frozen=True, eq=False)
class Sums:
    """One for each column of coefficients.

    Attributes
    ----------
    hump : ndarray
        The root of the terms' summed squares, over the length of their sum. Rounding errors are that much larger than
        without cancellation. It is infinite for a sum that has failed.
    truncation : ndarray
        The terms that were left out, relative to the sum.
    """

    vectors: Array
    lengths: Array
    degree: int
    hump: Array
    truncation: Array


def sum_series(A: Operator, ellipse: Ellipse, a: Array, x: Array, least: int, tolerance: float, rows: int) -> Sums:
    """The sums of a_k P_k(A) x, up to the degree `least` and on until the rest is below `tolerance`. Collective.

    The polynomials pass through a ring of so many rows, and are added to the sums a whole ring at a time.
    """
    ring = aligned_empty((rows, A.size), np.result_type(x, ellipse.c, ellipse.q))
    total = np.zeros((a.shape[1], A.size), np.result_type(a, ring))
    sizes, squares, added = np.abs(a), np.zeros(len(a)), 0
    tails = np.cumsum(sizes[::-1], axis=0)[::-1]
    recurrence, P, last = _Recurrence(A, ellipse, ring.dtype), list(ring), len(a) - 1
    P[0][...], squares[0] = x, _square(x)
    for k in range(1, len(a)):
        recurrence.advance(P[(k - 2) % rows] if k > 1 else None, P[(k - 1) % rows], P[k % rows])
        if k % _STRIDE == 0:
            squares[k] = _STRIDE * _square(P[k % rows])
        due = k == last or ((k - least) % _TEST_EVERY == 0 if k >= least else k % _LOOK_EVERY == 0)
        if due or k % rows == rows - 1:
            _add(total, a[added : k + 1], ring[added % rows : k % rows + 1])
            added = k + 1
            A.comm.heartbeat()
        if due:
            own = [_square(P[k % rows]) + _square(P[(k - 1) % rows]), *map(_square, total)]
            sums = A.comm.agree(A.comm.sum([*own, *(squares @ sizes**2)]))
            newest, lengths, terms = np.split(np.sqrt(sums), [1, 1 + len(total)])
            truncation = _TAIL_CAUTION * newest * tails[k] / lengths
            if not np.all(terms < _RUNAWAY * tails[0]):
                break
            if k >= least and np.all(truncation <= tolerance):
                return Sums(total, lengths, k, terms / lengths, truncation)
    return Sums(total, lengths, k, np.full(len(total), np.inf), truncation)


class _Recurrence:
    def __init__(self, A: Operator, ellipse: Ellipse, dtype: np.dtype) -> None:
        self._A, self._c, self._q, self._scale = A, ellipse.c, ellipse.q, 2 / ellipse.rho
        self._axpy = scipy.linalg.get_blas_funcs("axpy", dtype=dtype)

    def advance(self, before: Array | None, now: Array, out: Array) -> None:
        """P_{k+1} from P_{k-1} and P_k."""
        scale, q = (self._scale / 2, 0.0) if before is None else (self._scale, self._q)
        self._A.apply(now, out, scale, -q.real, before if q.real else None)
        if q.imag and len(out):
            self._axpy(before, out, a=-1j * q.imag)
        if self._c and len(out):
            self._axpy(now, out, a=-scale * self._c)


def _add(total: Array, a: Array, P: Array) -> None:
    for part in chunks(total.shape[1], len(total)):
        total[:, part] += combine(part, a, P)


def _square(x: Array) -> float:
    return float(np.vdot(x, x).real)
