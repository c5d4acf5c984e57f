"""Gauge fields in the NERSC archive format: a text header, then the links in the order of GaugeField."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from distrec.arrays import Array
from distrec.comm import files
from distrec.comm.communicator import Communicator
from distrec.comm.decomposition import Decomposition, spell
from distrec.errors import InputError
from distrec.lattice import su3
from distrec.lattice.gauge import GaugeField

T = TypeVar("T")

_LONGEST_HEADER = 1 << 20
_ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3X3": 3}
# Codes disagree on the byte order of a bare IEEE32 or IEEE64, so the data have to settle it.
_FLOATS = {
    "IEEE32BIG": (">f4",),
    "IEEE64BIG": (">f8",),
    "IEEE32LITTLE": ("<f4",),
    "IEEE64LITTLE": ("<f8",),
    "IEEE32": (">f4", "<f4"),
    "IEEE64": (">f8", "<f8"),
}
# Headers print as few as five digits, and single-precision links are unitary to about 1e-6.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Header:
    """What a file says of its links. `floats` lists the types that they may have."""

    lattice: tuple[int, ...]
    rows: int
    floats: tuple[str, ...]
    offset: int
    checksum: int | None
    plaquette: float | None
    link_trace: float | None


def read_header(path: Path) -> Header:
    """Parse a file's header, and check it against the file's size."""
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEADER)
    if not head.startswith(b"BEGIN_HEADER"):
        raise InputError(f"{path} is not a NERSC gauge file: it does not start with BEGIN_HEADER.")
    end = re.search(rb"^END_HEADER[ \t\r]*\n", head, re.MULTILINE)
    if not end:
        raise InputError(f"{path}: the NERSC header has no END_HEADER line, so the file is truncated or damaged.")
    pairs = (line.partition("=") for line in head[: end.start()].decode("latin-1").split("\n"))
    entries = {key.strip(): value.strip() for key, _, value in pairs if value.strip()}

    def entry(key: str, parse: Callable[[str], T], expected: str) -> T:
        try:
            return parse(entries[key])
        except (KeyError, ValueError):
            found = repr(entries[key]) if key in entries else "missing"
            raise InputError(f"{path}: the header's {key} is {found}; expected {expected}.") from None

    def optional(key: str, parse: Callable[[str], T], expected: str) -> T | None:
        return entry(key, parse, expected) if key in entries else None

    entries.setdefault("FLOATING_POINT", "IEEE32BIG")
    header = Header(
        lattice=tuple(entry(f"DIMENSION_{i}", _extent, "a positive integer") for i in (1, 2, 3, 4)),
        rows=entry("DATATYPE", lambda text: _ROWS[text.upper()], "4D_SU3_GAUGE or 4D_SU3_GAUGE_3x3"),
        floats=entry("FLOATING_POINT", lambda text: _FLOATS[text.upper()], f"one of {', '.join(_FLOATS)}"),
        offset=end.end(),
        checksum=optional("CHECKSUM", lambda text: int(text, 16), "a hexadecimal number"),
        plaquette=optional("PLAQUETTE", float, "a number"),
        link_trace=optional("LINK_TRACE", float, "a number"),
    )
    promised = math.prod(header.lattice) * 24 * header.rows * np.dtype(header.floats[0]).itemsize
    held = path.stat().st_size - header.offset
    if held != promised:
        raise InputError(
            f"{path}: the header promises {promised} bytes of links for a {spell(header.lattice)} lattice, but "
            f"the file holds {held}. It is {'truncated, or ' if held < promised else ''}not the field it claims."
        )
    return header


def _extent(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def read(comm: Communicator, path: Path, grid: Sequence[int] | None = None) -> GaugeField:
    """Read each rank's block, and verify the checksum, SU(3), the plaquette and the link trace. Collective."""
    header = comm.on_root(lambda: read_header(path))
    block = Decomposition(comm, header.lattice, grid)
    stored = files.read_block(comm, path, header.offset, block.region, (4, header.rows, 3, 2), header.floats[0])
    readings = [stored.view(dtype) for dtype in header.floats]
    stored = min(readings, key=lambda reading: _rows_not_normalised(comm, reading))

    if header.checksum is not None and (found := _checksum(comm, stored)) != header.checksum:
        raise InputError(
            f"{path} is damaged: its links have the checksum {found:08x}, but the header says {header.checksum:08x}."
        )
    gauge = GaugeField(block, _widen(stored))
    del stored, readings
    with np.errstate(all="ignore"):
        strays = int(comm.sum(sum(np.count_nonzero(~(su3.distance(u) < _TOLERANCE)) for u in gauge.links)))
    if strays:
        raise InputError(f"{path} is not an SU(3) gauge field: {strays} of its links are not finite or not in SU(3).")
    for name, stated, measure in (
        ("plaquette", header.plaquette, gauge.plaquette),
        ("link trace", header.link_trace, gauge.link_trace),
    ):
        if stated is not None and not abs((measured := comm.agree(measure())) - stated) < _TOLERANCE:
            raise InputError(f"{path} is damaged: its {name} is {measured:.10f}, but the header says {stated}.")
    return gauge


def write(
    path: Path, gauge: GaugeField, *, precision: int = 64, rows: int = 3, notes: Mapping[str, object] | None = None
) -> None:
    """Write a field, big-endian. The defaults are the variant that all codes read. Collective.

    `notes` are further header entries.
    """
    block = gauge.block
    stored = gauge.links[..., :rows, :, None].view(np.float64).astype(f">f{precision // 8}")
    as_read = GaugeField(block, _widen(stored))
    entries = {
        "HDR_VERSION": "1.0",
        "DATATYPE": "4D_SU3_GAUGE" if rows == 2 else "4D_SU3_GAUGE_3x3",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{i}": extent for i, extent in enumerate(block.lattice, 1)},
        **{f"BOUNDARY_{i}": "PERIODIC" for i in (1, 2, 3, 4)},
        "LINK_TRACE": f"{as_read.link_trace():.12f}",
        "PLAQUETTE": f"{as_read.plaquette():.12f}",
        "CHECKSUM": f"{_checksum(block.comm, stored):08x}",
        "FLOATING_POINT": f"IEEE{precision}BIG",
        "SEQUENCE_NUMBER": 0,
        "CREATOR": "distrec",
        **(notes or {}),
    }
    text = "".join(["BEGIN_HEADER\n", *(f"{key} = {value}\n" for key, value in entries.items()), "END_HEADER\n"])
    files.write_blocks(block.comm, path, block.comm.agree(text.encode()), block.region, stored)


def _checksum(comm: Communicator, stored: Array) -> int:
    """The sum of the stored 32-bit words, modulo 2^32."""
    words = stored.view(np.dtype(np.uint32).newbyteorder(stored.dtype.byteorder))
    return int(comm.sum(words.sum(dtype=np.uint64))) % 2**32


def _rows_not_normalised(comm: Communicator, stored: Array) -> int:
    """Counted on one row of sites per rank, which is enough to tell the byte order."""
    with np.errstate(all="ignore"):
        squares = np.sum(stored[0, 0, 0].astype(np.float64) ** 2, axis=(-1, -2))
        return int(comm.sum(np.count_nonzero(~(np.abs(squares - 1) < _TOLERANCE))))


def _widen(stored: Array) -> Array:
    """Links in double precision, with the third row rebuilt where it is not stored."""
    rows = stored.shape[-3]
    links = np.empty((*stored.shape[:-3], 3, 3), np.complex128)
    with np.errstate(all="ignore"):
        links[..., :rows, :, None].view(np.float64)[...] = stored
        if rows == 2:
            for time_slice in links:
                time_slice[..., 2, :] = su3.third_row(time_slice)
    return links
