"""Recognising a gauge file by its content. File names mean nothing."""

from pathlib import Path

from distrec.comm.decomposition import spell
from distrec.comm.storage import transfer
from distrec.errors import DamagedFile, InputError
from distrec.lattice.gauge.formats import array, lime, milc, nersc, openqcd
from distrec.lattice.gauge.formats.description import Description, Hints

_SAME_READER = {"scidac": "ildg", "ildg-bare": "ildg"}


def recognises(head: bytes) -> bool:
    """Whether a file that starts so may be a gauge file."""
    return any(kind.recognises(head) for kind in (nersc, lime, milc, array, openqcd)) and not array.is_other(head)


def describe(path: Path, hints: Hints) -> list[Description]:
    """The readings that a file's header and size allow, the likeliest first. It reads few links, if any."""
    transfer.require_regular(path)
    with path.open("rb") as file:
        head = file.read(64)
    if nersc.recognises(head):
        readings = [nersc.describe(path)]
    elif lime.recognises(head):
        readings = [lime.describe(path, hints)]
    elif milc.recognises(head):
        readings = [milc.describe(path)]
    elif array.recognises(head):
        readings = [array.describe(path, hints)]
    elif openqcd.recognises(head):
        readings = openqcd.describe(path, hints)
    elif head.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed; unpack it first.")
    else:
        unknown = "not a gauge file in the NERSC, ILDG, SciDAC, MILC, openQCD, DDalphaAMG or NumPy format"
        raise DamagedFile(f"{path} is {unknown if head else 'empty'}.")
    found = readings[0]
    if hints.format and _SAME_READER.get(hints.format, hints.format) != _SAME_READER.get(found.format, found.format):
        raise InputError(f"format = {hints.format!r}, but {path} is in the {found.format} format.")
    if hints.directions and found.format != "numpy":
        raise InputError(f"directions has a meaning only for a .npy file, but {path} is in the {found.format} format.")
    if hints.lattice and hints.lattice != found.lattice:
        raise InputError(f"lattice = {list(hints.lattice)}, but {path} holds a {spell(found.lattice)} lattice.")
    return readings
