"""A solver's recycled space in a file that any number of ranks can read. docs/formats.md has the layout."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm import files
from distrec.comm.layout import Layout
from distrec.errors import InputError
from distrec.krylov.polynomial.interpolant import Polynomial
from distrec.krylov.rfom.recycled_space import RecycledSpace

FORMAT = 1
_MAGIC = b"distrec space\n"
_LONGEST_HEADER = 1 << 28


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A recycled space, and what its C = B U depends on.

    Attributes
    ----------
    context : str
        The function and the degree that was asked for.
    stale : bool
        Whether C has to be formed anew.
    image : ndarray
        That of the matrix's fingerprint.
    record : list of float
        The recycler's measurements, so that it need not learn again when to test.
    position : int
        The problems that a job had finished.
    """

    space: RecycledSpace
    context: str
    stale: bool
    q: Polynomial | None
    image: Array
    record: list[float]
    position: int = 0


def write(layout: Layout, path: Path, snapshot: Snapshot) -> None:
    """Collective."""
    space, q = snapshot.space, snapshot.q
    image = snapshot.image if np.iscomplexobj(space.vectors) else snapshot.image.real
    vectors = [*space.vectors, image.astype(space.vectors.dtype)]
    description = {
        "format": FORMAT,
        "shape": layout.global_shape,
        "dtype": space.vectors.dtype.str,
        "k": len(space),
        "checksum": _checksum(layout, vectors),
        "position": snapshot.position,
        "context": snapshot.context,
        "stale": snapshot.stale,
        "polynomial": q and {"at_zero": q.at_zero, "roots": _pairs(q.roots)},
        "drift": _pairs(space.drift),
        "record": [value if np.isfinite(value) else None for value in snapshot.record],
    }
    line = layout.comm.agree(json.dumps(description).encode())
    header = _MAGIC + line + b"\n%08x\n" % zlib.crc32(line)
    files.write_blocks(layout.comm, path, header, layout.region, list(map(layout.to_field, vectors)))


def read(layout: Layout, path: Path) -> Snapshot:
    """Collective."""
    stored, offset = layout.comm.on_root(lambda: _read_header(path))
    if tuple(stored["shape"]) != layout.global_shape:
        raise InputError(f"{path} holds vectors of shape {tuple(stored['shape'])}, not {layout.global_shape}.")
    dtype = np.dtype(stored["dtype"])
    vectors = aligned_empty((2 * stored["k"] + 1, layout.size), dtype.newbyteorder("="))
    blocks = files.read_blocks(layout.comm, path, offset, layout.region, layout.item_shape, dtype, len(vectors))
    for block, vector in zip(blocks, vectors, strict=True):
        layout.to_field(vector)[...] = block
    if _checksum(layout, list(vectors)) != stored["checksum"]:
        raise InputError(f"{path} is damaged: its vectors do not match their checksum.")
    q, drift = stored["polynomial"], _from_pairs(stored["drift"]) if stored["k"] else np.eye(0)
    return Snapshot(
        RecycledSpace(layout.comm, vectors[:-1], drift if dtype.kind == "c" else drift.real),
        stored["context"],
        stored["stale"],
        q and Polynomial(q["at_zero"], _from_pairs(q["roots"])),
        vectors[-1].copy(),
        [np.inf if value is None else value for value in stored["record"]],
        stored["position"],
    )


def position_in(path: Path) -> int:
    """That of the snapshot in a file, or 0 if there is none that can be read."""
    try:
        return int(_read_header(path)[0]["position"])
    except (InputError, OSError):
        return 0


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{path} is not a recycled space that distrec saved.")
        line = file.readline(_LONGEST_HEADER).removesuffix(b"\n")
        if file.read(9) != b"%08x\n" % zlib.crc32(line):
            raise InputError(f"{path} is damaged: its header does not match its checksum.")
        stored = json.loads(line)
        if stored["format"] > FORMAT:
            raise InputError(f"{path} has format {stored['format']}, from a later distrec. Upgrade to read it.")
        return stored, file.tell()


def _checksum(layout: Layout, vectors: list[Array]) -> int:
    """Vector i's 64-bit words times 2 i + 1, summed modulo 2^64: the same however the ranks split them."""
    local = sum((2 * i + 1) * int(vector.view(np.uint64).sum()) for i, vector in enumerate(vectors))
    return sum(layout.comm.gather(local)) % 2**64


def _pairs(values: Array) -> Any:
    return np.stack([values.real, values.imag], axis=-1).tolist()


def _from_pairs(pairs: Any) -> Array:
    return np.array(pairs, float).view(complex)[..., 0]
