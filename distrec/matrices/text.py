"""Text as editors and spreadsheets save it, and tables of numbers in it."""

import codecs
import re
from pathlib import Path

import numpy as np

from distrec.arrays import Array
from distrec.errors import InputError

# What word processors and web pages put in place of a space, with or without a width.
ODD_SPACES, INVISIBLE = "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", "\u200b\ufeff"
_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TRUTH = {"true": 1, "false": 0}


def encoding_of(data: bytes) -> str:
    unmarked = "utf-8-sig" if b"\0" not in data[:2] else "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((name for mark, name in _ENCODINGS if data.startswith(mark)), unmarked)


def decode(data: bytes) -> str:
    """With plain line ends. For numbers it does no harm to take any legacy code page for Latin-1."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def with_plain_spaces(text: str) -> str:
    return text if text.isascii() else re.sub(f"[{ODD_SPACES}]", " ", re.sub(f"[{INVISIBLE}]", "", text))


def read_table(path: Path, data: bytes, *, commas_separate: bool) -> Array:
    """Lines of real or complex numbers, between spaces, commas or semicolons. A first line of names is passed over.

    `commas_separate` settles what a file of lines such as 1,5 holds.
    """
    text = decode(data)
    lines = {i: line for i, whole in enumerate(text.split("\n"), 1) if (line := re.split("[#%]", whole)[0].strip())}
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{path} is not a .npy, .npz, MATLAB, Matrix Market or text file.")
    rows = {i: fields for i, line in lines.items() if any(fields := _fields(line))}
    first = next(iter(rows), 0)
    if rows and all(re.match("[A-Za-z_]", field) and _number(field) is None for field in rows[first]):
        del rows[first]
    if not rows:
        raise InputError(f"{path} holds no numbers.")

    def complain(i: int, what: str) -> InputError:
        return InputError(f"{path}, line {i}: `{lines[i][:80]}` {what}.")

    table, first = [], next(iter(rows))
    for i, fields in rows.items():
        table.append([_number(field) for field in fields])
        if None in table[-1]:
            raise complain(i, "is not a list of numbers with decimal points")
        if re.search(rf"(?<![\d.])\d{{1,3}}[{ODD_SPACES}]\d{{3}}(?!\d)", lines[i]):
            raise complain(i, "has a non-breaking space that may be inside a number. Remove it, or use a plain one")
        if len(fields) != len(rows[first]):
            raise complain(i, f"has {len(fields)} numbers, and line {first} has {len(rows[first])}")
    if not commas_separate and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", lines[i]) for i in rows):
        raise complain(first, 'may be one number or two. Use decimal points, or set `orientation = "columns"` for two')
    values = np.array(table, complex)
    return values if values.imag.any() else values.real.copy()


def _fields(line: str) -> list[str]:
    line = with_plain_spaces(line).strip()
    if ";" in line or ("," in line and not re.search(r"[^\s,]\s+[^\s,]", line)):
        return [field.strip().strip('"') for field in line.rstrip(",;").split(";" if ";" in line else ",")]
    return [field.strip('"') for field in line.split()]


def _number(field: str) -> complex | None:
    """Fortran's exponent letter D and MATLAB's imaginary unit i are understood."""
    plain = re.sub(r"(?<=[\d.])[dD]", "e", field.replace("\u2212", "-").replace("+-", "-"))
    try:
        return None if "_" in field else complex(re.sub(r"(?<=[\d.])i(?=\)?$)", "j", plain))
    except ValueError:
        return _TRUTH.get(field.lower())
