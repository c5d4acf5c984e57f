"""Operations on arrays of 3 x 3 matrices."""

import numpy as np

from distrec.arrays import Array


def dagger(u: Array) -> Array:
    return u.conj().swapaxes(-1, -2)


def third_row(u: Array) -> Array:
    """The row that completes the first two rows of u to a matrix in SU(3)."""
    return np.cross(u[..., 0, :], u[..., 1, :]).conj()


def reunitarise(u: Array) -> Array:
    """The matrices in SU(3) that Gram-Schmidt makes of the first two rows of u."""
    result = np.empty_like(u)
    a = u[..., 0, :] / np.linalg.norm(u[..., 0, :], axis=-1, keepdims=True)
    b = u[..., 1, :] - a * np.sum(a.conj() * u[..., 1, :], axis=-1, keepdims=True)
    result[..., 0, :] = a
    result[..., 1, :] = b / np.linalg.norm(b, axis=-1, keepdims=True)
    result[..., 2, :] = third_row(result)
    return result


def distance(u: Array) -> Array:
    """How far each matrix is from SU(3): the largest violation of the conditions on its rows."""
    a, b = u[..., 0, :], u[..., 1, :]
    conditions = [np.einsum("...i,...i", v.conj(), w) - target for v, w, target in ((a, a, 1), (b, b, 1), (a, b, 0))]
    return np.maximum(np.abs(conditions).max(axis=0), np.abs(u[..., 2, :] - third_row(u)).max(axis=-1))
