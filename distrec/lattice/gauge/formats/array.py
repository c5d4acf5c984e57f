"""Links as a NumPy array, with the axes (t, z, y, x, direction, row, column) or with the direction first.

PyQUDA saves the latter. Where the first axis and the fifth both have length 4, only the plaquette tells which it is.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from distrec.arrays import Array
from distrec.comm.decomposition import DIRECTIONS
from distrec.comm.storage import npy
from distrec.errors import InputError
from distrec.lattice.gauge.formats.description import Description, Hints

# The plaquettes are those of a corner with this extent, and two readings differ if by so many standard errors.
_CORNER, _SIGNIFICANT = 6, 5


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_other(head: bytes) -> bool:
    """Whether the header is that of an array with another number of axes than a field has."""
    shape = re.match(rb"(?s)\x93NUMPY.{4,6}\{[^}]*'shape': \(([\d, ]*)\)", head)
    return bool(shape and len(re.findall(rb"\d+", shape[1])) != 7)


def describe(path: Path, hints: Hints) -> Description:
    header = npy.read_header(path)
    check(header.shape, header.dtype, str(path))
    stored = np.memmap(path, header.dtype, "r", header.offset, header.shape, "F" if header.fortran_order else "C")
    links, note = in_our_order(stored, hints, str(path))
    floats = f"{header.dtype.str[0]}f{header.dtype.itemsize // 2}"
    return Description(
        path,
        "numpy",
        links.shape[3::-1],
        header.offset,
        floats,
        fortran_order=header.fortran_order,
        direction_first=links is not stored,
        note=note,
    )


def check(shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if shape[5:] != (3, 3) or 4 not in (shape[0], shape[4]) or 0 in shape or dtype.str[1:] not in ("c8", "c16"):
        raise InputError(
            f"{name} has shape {shape} and type {dtype.str}. An SU(3) gauge field is complex, "
            "of shape (T, Z, Y, X, 4, 3, 3) or (4, T, Z, Y, X, 3, 3)."
        )


def in_our_order(stored: Array, hints: Hints, name: str) -> tuple[Array, str | None]:
    """The array itself or a view with the direction moved, and a note if that choice was in doubt."""
    moved = np.moveaxis(stored, 0, 4)
    readings = {place: links for place, links in (("last", stored), ("first", moved)) if links.shape[4] == 4}
    if hints.directions:
        if hints.directions not in readings:
            raise InputError(f"directions = {hints.directions!r}, but {name} has shape {stored.shape}.")
        return readings[hints.directions], None
    fitting = [links for links in readings.values() if links.shape[3::-1] == hints.lattice] or list(readings.values())
    if len(fitting) == 1:
        return fitting[0], None

    last, first = _corner_plaquettes(stored), _corner_plaquettes(moved)
    with np.errstate(all="ignore"):
        gain, noise = first.mean() - last.mean(), _SIGNIFICANT * np.sqrt((first.var() + last.var()) / last.size) + 1e-6
    if gain < -noise or (stored.shape == moved.shape and all(map(np.allclose, stored, moved))):
        return stored, None
    links, axis = (moved, "first") if gain > noise else (stored, "fifth")
    return links, (
        f"its shape allows the direction to be its first axis or its fifth, and the {axis} was taken. "
        f"A corner has the plaquettes {first.mean():.3f} and {last.mean():.3f} for the two. To settle it, "
        'give `directions` as "first" or "last"'
    )


def _corner_plaquettes(links: Array) -> Array:
    corner = np.asarray(links[np.ix_(*(np.arange(min(n, _CORNER) + 1) % n for n in links.shape[:4]))], complex)

    def U(mu: int, ahead_in: int | None = None) -> Array:
        return corner[(*(slice(1, None) if nu == ahead_in else slice(-1) for nu in DIRECTIONS[::-1]), mu)]

    with np.errstate(all="ignore"):
        loops = [(U(mu) @ U(nu, mu)) * (U(nu) @ U(mu, nu)).conj() for mu, nu in itertools.combinations(DIRECTIONS, 2)]
        return np.sum(loops, axis=(-1, -2)).real.ravel() / 3
