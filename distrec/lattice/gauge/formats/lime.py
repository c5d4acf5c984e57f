"""ILDG and SciDAC files: chains of LIME records, one of which holds the links."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from distrec.comm import files
from distrec.comm.decomposition import spell
from distrec.errors import InputError
from distrec.lattice.gauge.field import GaugeField
from distrec.lattice.gauge.formats import checksums
from distrec.lattice.gauge.formats.description import Description, Hints
from distrec.lattice.gauge.formats.links import narrow

_HEAD = struct.Struct(">IHHQ128s")
_MAGIC, _OPENS, _CLOSES = 0x456789AB, 0x8000, 0x4000
_BINARY = ("ildg-binary-data", "scidac-binary-data")
_LONGEST_TEXT = 1 << 16


@dataclass(frozen=True)
class _Record:
    kind: str
    offset: int
    length: int
    text: str


def recognises(head: bytes) -> bool:
    return head.startswith(_MAGIC.to_bytes(4))


def describe(path: Path, hints: Hints) -> Description:
    records = list(_records(path))
    places = [i for i, record in enumerate(records) if record.kind in _BINARY]
    if not places:
        raise InputError(f"{path} is a LIME file without binary data. It is truncated, or holds no gauge field.")
    if hints.record and hints.record > len(places):
        raise InputError(f"record = {hints.record}, but {path} has {len(places)} binary records.")
    fields, errors = {}, []
    for number, place in enumerate(places, 1):
        if hints.record in (None, number):
            try:
                fields[number] = _field(path, records, place, hints)
            except InputError as error:
                errors.append(error)
    if len(fields) > 1:
        raise InputError(
            f"{path} holds gauge fields in the binary records {', '.join(map(str, fields))}. Choose one with "
            "`record` in [operator], or --record."
        )
    if not fields:
        raise errors[0]
    return fields.popitem()[1]


def _records(path: Path) -> Iterator[_Record]:
    size, offset = path.stat().st_size, 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            head = file.read(_HEAD.size)
            if len(head) < _HEAD.size:
                raise InputError(f"{path} is truncated inside the head of the LIME record at byte {offset}.")
            magic, _, _, length, name = _HEAD.unpack(head)
            if magic != _MAGIC:
                raise InputError(f"{path} is damaged: no LIME record starts at byte {offset}, where one should.")
            kind, start = name.split(b"\0")[0].decode("latin-1"), offset + _HEAD.size
            if start + length > size:
                raise InputError(
                    f"{path} is truncated: its record {kind!r} promises {length} bytes, and {size - start} follow."
                )
            text = b"" if kind in _BINARY else file.read(min(length, _LONGEST_TEXT))
            yield _Record(kind, start, length, text.decode("latin-1"))
            offset = start + length + -length % 8


def _field(path: Path, records: list[_Record], place: int, hints: Hints) -> Description:
    """The links in one binary record. Their description comes before it, and their checksum after."""
    data, texts = records[place], {record.kind: record.text for record in records[:place]}
    for record in records[place + 1 :]:
        if record.kind in _BINARY:
            break
        texts.setdefault(record.kind, record.text)
        if record.kind == "scidac-checksum":
            texts["checksum"] = record.text

    def tag(kind: str, name: str) -> str | None:
        """The XML is often ill-formed, so a strict parser would refuse it."""
        found = re.search(rf"<(?:\w+:)?{name}>\s*([^<]*?)\s*<", texts.get(kind, ""))
        return found[1] if found else None

    def integers(kind: str, *names: str, count: int, base: int = 10) -> tuple[int, ...]:
        try:
            values = tuple(int(word, base) for name in names for word in (tag(kind, name) or "").split())
        except ValueError:
            values = ()
        if len(values) != count or min(values) < (1 if base == 10 else 0):
            raise InputError(f"{path} is damaged: its {kind} record has no valid {', '.join(names)}.")
        return values

    if tag("scidac-private-file-xml", "volfmt") not in (None, "0"):
        raise InputError(f"{path} is one volume of a SciDAC file in several parts. Have it written as a single file.")
    if data.kind == "ildg-binary-data" and "ildg-format" in texts:
        name, lattice = "ildg", integers("ildg-format", "lx", "ly", "lz", "lt", count=4)
        group, expected = tag("ildg-format", "field"), "su3gauge"
    elif "scidac-private-file-xml" in texts:
        name, lattice = "scidac", integers("scidac-private-file-xml", "dims", count=4)
        colours = tag("scidac-private-record-xml", "colors")
        group, expected = colours and f"{colours} colours", "3 colours"
    elif hints.lattice:
        name, lattice, group, expected = "ildg-bare", hints.lattice, None, ""
    else:
        raise InputError(
            f"{path} does not give its extents. Give them as `lattice = [x, y, z, t]` in [operator], or with --lattice."
        )
    if group and group.lower() != expected:
        raise InputError(f"{path} holds a field of the kind {group[:40]!r}, not an SU(3) gauge field.")

    stated = {"32": 4, "64": 8, "F": 4, "D": 8}.get(
        (tag("ildg-format", "precision") if name == "ildg" else tag("scidac-private-record-xml", "precision")) or ""
    )
    width, remainder = divmod(data.length, 72 * math.prod(lattice))
    if remainder or width not in ((stated,) if stated else (4, 8)):
        raise InputError(
            f"{path}: the binary record has {data.length} bytes, which are not the SU(3) links of a "
            f"{spell(lattice)} lattice. The extents are wrong, or it holds another gauge group or kind of field."
        )
    sums = integers("checksum", "suma", "sumb", count=2, base=16) if "checksum" in texts else ()
    plaquette = re.search(r"plaquette\s*=\s*([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)", texts.get("xlf-info", ""))
    return Description(
        path,
        name,
        lattice,
        data.offset,
        f">f{width}",
        checksum=dict(zip(checksums.Scidac.names, sums, strict=False)),
        plaquette=float(plaquette[1]) if plaquette else None,
        doubtful="plaquette",
    )


def write(path: Path, gauge: GaugeField, *, precision: int = 64) -> None:
    """Write an ILDG file with the four records that Grid insists on. Collective."""
    block, stored = gauge.block, narrow(gauge.links, precision)
    checksum = checksums.Scidac()
    checksum.add(stored, block.site_numbers())
    sums = "".join(f"<{name}>{value:08x}</{name}>" for name, value in checksum.total(block.comm).items())
    extents = "".join(f"<l{axis}>{extent}</l{axis}>" for axis, extent in zip("xyzt", block.lattice, strict=True))
    xml = '<?xml version="1.0" encoding="UTF-8"?>'
    description = (
        f'{xml}<ildgFormat xmlns="http://www.lqcd.org/ildg"><version>1.0</version><field>su3gauge</field>'
        f"<precision>{precision}</precision>{extents}</ildgFormat>"
    )
    header = (
        _text_record("ildg-format", description, _OPENS)
        + _text_record("ildg-data-lfn", f"lfn://{path.name}", 0)
        + _HEAD.pack(_MAGIC, 1, 0, block.global_volume * 9 * precision, b"ildg-binary-data")
    )
    trailer = _text_record(
        "scidac-checksum", f"{xml}<scidacChecksum><version>1.0</version>{sums}</scidacChecksum>", _CLOSES
    )
    files.write_blocks(block.comm, path, header, block.region, [stored], trailer=trailer)


def _text_record(kind: str, text: str, flags: int) -> bytes:
    data = text.encode(errors="replace")
    return _HEAD.pack(_MAGIC, 1, flags, len(data), kind.encode()) + data + bytes(-len(data) % 8)
