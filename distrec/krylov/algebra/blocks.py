"""Local dense work on blocks of long vectors, which are stored one per row."""

import math
from collections.abc import Iterator

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.errors import InputError

# Entries that are worked on at a time, so that they and the temporaries stay in cache.
_WORKING_SET = 1 << 16


def chunks(size: int, vectors: int = 32) -> Iterator[slice]:
    """Slices that cut this many vectors into pieces that fit in cache together."""
    length = max(_WORKING_SET // (vectors + 3), 1024)
    return (slice(start, start + length) for start in range(0, size, length))


def inner(X: Array, Y: Array) -> Array:
    """This rank's part of X* Y, where Y is a block or one vector."""
    if Y.ndim == 1:
        return (X @ Y.conj()).conj()
    total = np.zeros((len(X), len(Y)), np.result_type(X, Y))
    for part in chunks(X.shape[1]):
        total += X[:, part].conj() @ Y[:, part].T
    return total


def norm(comm: Communicator, x: Array) -> float:
    """The 2-norm of a distributed vector. Collective."""
    return float(np.sqrt(comm.sum(np.vdot(x, x).real)))


def normalised(comm: Communicator, b: Array, at_least: np.dtype) -> tuple[Array, float]:
    """b/|b| in double precision, and |b|, without overflow or underflow on the way. Collective."""
    with np.errstate(over="ignore"):
        size, is_complex = comm.sum([np.abs(b.real).sum() + np.abs(b.imag).sum(), np.iscomplexobj(b)])
    if not math.isfinite(size):
        raise InputError("b has entries that are NaN or infinite.")
    unit = aligned_empty(b.shape, np.complex128 if is_complex else at_least)
    unit[...] = b
    if size == 0:
        return unit, 0.0
    parts = unit.view(np.float64)
    parts /= size
    length = comm.agree(norm(comm, unit))
    parts /= length
    return unit, float(size) * length


def combine(part: slice, coefficients: Array, *blocks: Array) -> Array:
    """A chunk of [blocks] @ coefficients: one vector, or a block with one for each column."""
    total, start = None, 0
    for block in filter(len, blocks):
        weights = coefficients[start : start + len(block)].T
        if np.iscomplexobj(weights) and not np.iscomplexobj(block):
            term = weights.real.copy() @ block[:, part] + 1j * (weights.imag.copy() @ block[:, part])
        else:
            term = weights @ block[:, part]
        total = term if total is None else np.add(total, term, out=term)
        start += len(block)
    assert total is not None
    assert start == len(coefficients)
    return total


def expand(coefficients: Array, *blocks: Array) -> Array:
    """The vector [blocks] @ coefficients."""
    x = aligned_empty(blocks[0].shape[1:], np.result_type(coefficients, *blocks))
    for part in chunks(x.size):
        x[part] = combine(part, coefficients, *blocks)
    return x
