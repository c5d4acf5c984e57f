"""Recognising a gauge file by its content. File names mean nothing."""

from pathlib import Path

from distrec.comm import npy
from distrec.comm.decomposition import spell
from distrec.errors import InputError
from distrec.lattice.gauge.formats import lime, milc, nersc, openqcd
from distrec.lattice.gauge.formats.description import Description, Hints

_SAME_READER = {"scidac": "ildg", "ildg-bare": "ildg"}


def describe(path: Path, hints: Hints) -> list[Description]:
    """The readings that a file's header and size allow, the likeliest first. It reads few links, if any."""
    with path.open("rb") as file:
        head = file.read(64)
    if nersc.recognises(head):
        readings = [nersc.describe(path)]
    elif lime.recognises(head):
        readings = [lime.describe(path, hints)]
    elif milc.recognises(head):
        readings = [milc.describe(path)]
    elif head.startswith(b"\x93NUMPY"):
        readings = [_describe_array(path)]
    elif openqcd.recognises(head):
        readings = openqcd.describe(path, hints)
    else:
        what = (
            "empty"
            if not head
            else "compressed; unpack it first"
            if head.startswith(b"\x1f\x8b")
            else ("not a gauge file in the NERSC, ILDG, SciDAC, MILC, openQCD, DDalphaAMG or NumPy format")
        )
        raise InputError(f"{path} is {what}.")
    found = readings[0]
    if hints.format and _SAME_READER.get(hints.format, hints.format) != _SAME_READER.get(found.format, found.format):
        raise InputError(f"format = {hints.format!r}, but {path} is in the {found.format} format.")
    if hints.lattice and hints.lattice != found.lattice:
        raise InputError(f"lattice = {list(hints.lattice)}, but {path} holds a {spell(found.lattice)} lattice.")
    return readings


def _describe_array(path: Path) -> Description:
    header = npy.read_header(path)
    check_array(header.shape, header.dtype.str, str(path))
    floats = f"{header.dtype.str[0]}f{header.dtype.itemsize // 2}"
    return Description(path, "numpy", header.shape[3::-1], header.offset, floats, fortran_order=header.fortran_order)


def check_array(shape: tuple[int, ...], dtype: str, name: str) -> None:
    if shape[4:] != (4, 3, 3) or 0 in shape or dtype[1:] not in ("c8", "c16"):
        raise InputError(
            f"{name} has shape {shape} and type {dtype}. An SU(3) gauge field is complex, "
            "of shape (T, Z, Y, X, 4, 3, 3)."
        )
