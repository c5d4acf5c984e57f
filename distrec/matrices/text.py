"""Text as editors and spreadsheets save it, and tables of numbers in it."""

import codecs
import csv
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
_REAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# With a decimal comma, or with a comma between thousands.
_ONE_OR_TWO = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?|[-+]?\d{1,3},\d{3}\.\d*")
# A spreadsheet's #N/A or #DIV/0! is no comment.
_COMMENT = re.compile(r"(?:^|\s)(?:%|#(?!N/A|[A-Z/0]+[!?]))")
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
    return with_plain_line_ends(text)


def with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def with_plain_spaces(text: str) -> str:
    return text if text.isascii() else re.sub(f"[{ODD_SPACES}]", " ", re.sub(f"[{INVISIBLE}]", "", text))


def read_table(path: Path, data: bytes, *, commas_separate: bool) -> Array:
    """Lines of real or complex numbers, between spaces, commas or semicolons.

    A first line of names is passed over, and so is a first column that has none. `commas_separate` settles what a file
    of lines such as 1,5 holds.
    """
    text = decode(data)
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{path} is not a .npy, .npz, MATLAB, Matrix Market or text file.")
    lines = {i: _COMMENT.split(line)[0].strip() for i, line in enumerate(text.split("\n"), 1)}
    lines = {i: line for i, line in lines.items() if with_plain_spaces(line).strip(" ,;")}
    separator = _separator(next(reversed(lines.values()), ""))
    rows = {i: _fields(line, separator) for i, line in lines.items()}

    def complain(i: int, what: str) -> InputError:
        return InputError(f"{path}, line {i}: `{lines[i][:80]}` {what}.")

    first = next(iter(rows), 0)
    names = rows.get(first, [])
    labelled = names[:1] == [""]
    if labelled or all(_number(name) is None and not re.match(r"[-+.(]*\d", name) for name in names):
        rows.pop(first, None)
    elif len(names) > 1 and names == list(map(str, range(len(names)))) and re.search(r"\d\.\d", text):
        raise complain(first, "may be names of columns or numbers. Remove the line, or write 0.0 for its 0")
    if not rows:
        raise InputError(f"{path} holds no numbers.")

    table = []
    for i, fields in rows.items():
        table.append([_number(field) for field in fields[labelled:]])
        if None in table[-1]:
            raise complain(i, "is not a list of numbers with decimal points")
        if re.search(rf"(?<![\d.])\d{{1,3}}[{ODD_SPACES}]\d{{3}}(?!\d)", lines[i]):
            raise complain(i, "has a non-breaking space that may be inside a number. Remove it, or use a plain one")
        # Names may have spaces in them, so there only too few are a sign of trouble.
        if len(fields) != len(rows[next(iter(rows))]) or len(fields) > len(names):
            raise complain(i, f"has {len(fields)} fields, unlike the lines above it")
    if not commas_separate and all(_ONE_OR_TWO.fullmatch(lines[i]) for i in rows):
        raise complain(i, 'may be one number or two. Use decimal points, or set `orientation = "columns"` for two')
    values = np.array(table, complex)
    return values if values.imag.any() else values.real.copy()


def _joined(line: str) -> str:
    """With each complex number as one word: MATLAB shows 1 + 2i, and Fortran writes (1,2)."""
    line = with_plain_spaces(line).strip().replace("\u2212", "-")
    line = re.sub(rf"\(\s*({_REAL})\s*,\s*\+?({_REAL})\s*\)", r"\1+\2j", line)
    return re.sub(rf"(?<=[\d.]) +([-+]) *({_REAL}[ij])\b", r"\1\2", line).replace("+-", "-")


def _separator(line: str) -> str | None:
    """None stands for spaces."""
    line = re.sub('"[^"]*"', "0", _joined(line))
    return ";" if ";" in line else "," if "," in line and not re.search(r"[^\s,]\s+[^\s,]", line) else None


def _fields(line: str, separator: str | None) -> list[str]:
    line = _joined(line).rstrip(separator)
    if separator is None:
        return [field.strip('"') for field in line.split()]
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _number(field: str) -> complex | None:
    """Fortran's exponent letter D and MATLAB's imaginary unit i are understood."""
    plain = re.sub(r"(?<=[\d.])i(?=\)?$)", "j", re.sub(r"(?<=[\d.])[dD]", "e", field))
    in_brackets = plain.startswith("(") and "j" not in plain  # which accountants write for a minus sign
    try:
        return None if "_" in field or field in ("j", "J") or in_brackets else complex(plain)
    except ValueError:
        return _TRUTH.get(field.lower())
