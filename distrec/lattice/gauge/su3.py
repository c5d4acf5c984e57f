"""Operations on arrays of 3 x 3 matrices."""

import numpy as np

from distrec.arrays import Array


def dagger(u: Array) -> Array:
    return u.conj().swapaxes(-1, -2)


def third_row(u: Array) -> Array:
    """The row that completes the first two rows of u to a matrix in SU(3): their conjugate cross product."""
    row = np.empty_like(u[..., 0, :])
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.subtract(u[..., 0, j] * u[..., 1, k], u[..., 0, k] * u[..., 1, j], out=row[..., i])
    return np.conjugate(row, out=row)


def reunitarise(u: Array) -> Array:
    """The matrices in SU(3) that Gram-Schmidt makes of the first two rows of u."""
    result = np.empty_like(u)
    a = u[..., 0, :] / np.linalg.norm(u[..., 0, :], axis=-1, keepdims=True)
    b = u[..., 1, :] - a * np.sum(a.conj() * u[..., 1, :], axis=-1, keepdims=True)
    result[..., 0, :] = a
    result[..., 1, :] = b / np.linalg.norm(b, axis=-1, keepdims=True)
    result[..., 2, :] = third_row(result)
    return result


def distance(u: Array, *, rows: int = 3) -> Array:
    """How far each matrix is from SU(3): the norm of the violations of the conditions on its first rows."""
    parts = np.ascontiguousarray(u).view(np.float64)
    lengths = np.einsum("...i,...i", parts[..., :2, :], parts[..., :2, :]) - 1
    overlap = sum(u[..., 0, i].conj() * u[..., 1, i] for i in range(3))
    squares = lengths[..., 0] ** 2 + lengths[..., 1] ** 2 + np.real(overlap) ** 2 + np.imag(overlap) ** 2
    if rows == 3:
        gap = (u[..., 2, :] - third_row(u)).view(np.float64)
        squares += np.einsum("...i,...i", gap, gap)
    return np.sqrt(squares)
