"""Matrix Market files, read strictly.

SciPy's reader stops at the first character of a number that it does not know, drops surplus columns and
fills a short array with zeros, all without a word.
"""

import bz2
import codecs
import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from distrec.arrays import Array
from distrec.errors import InputError

_NUMBERS_PER_VALUE = {"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}
_MIRRORS: dict[str, np.ufunc] = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_HEADER = re.compile(
    rf"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+({'|'.join(_NUMBERS_PER_VALUE)})\s+"
    rf"(general|{'|'.join(_MIRRORS)})[^\n]*\n(?:[ \t]*(?:%[^\n]*)?\n)*([^\n]*)".encode(),
    re.IGNORECASE,
)


def read(path: Path) -> Any:
    """The matrix. Raises ValueError for a file that contradicts itself."""
    data = _plain_text(path.read_bytes())
    if not (header := _HEADER.match(data)):
        raise ValueError("it does not start with a line such as `%%MatrixMarket matrix coordinate real general`")
    form, field, symmetry, sizes = (word.decode("latin-1").lower() for word in header.groups())
    listed = form == "coordinate"
    if not re.fullmatch(r"\s*\d+" + r"\s+\d+" * (1 + listed) + r"\s*", sizes):
        raise ValueError(f"the line {sizes[:80]!r} does not give its sizes")
    m, n, *stated = map(int, sizes.split())
    skipped = int(symmetry == "skew-symmetric")
    count = stated[0] if listed else m * n if symmetry == "general" else (n - skipped) * (n - skipped + 1) // 2

    table = _table(path, data[header.end() :], 2 * listed + _NUMBERS_PER_VALUE[field])
    if len(table) != count:
        raise ValueError(f"its header promises {count} entries, and it holds {len(table)}")
    if listed:
        rows, columns = table[:, :2].T.astype(np.int64) - 1
        if np.any(table[:, :2] % 1):
            raise ValueError("some row or column number is not an integer")
    else:
        columns, rows = np.divmod(np.arange(count), m) if symmetry == "general" else np.triu_indices(n, skipped)
    values = table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1]
    A = scipy.sparse.coo_array((np.ones(count) if field == "pattern" else values, (rows, columns)), shape=(m, n))
    return A if symmetry == "general" else _mirrored(A, symmetry)


def _plain_text(data: bytes) -> bytes:
    if data.startswith((b"\x1f\x8b", b"BZh")):
        data = (bz2 if data.startswith(b"BZh") else gzip).decompress(data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8).strip().replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _table(path: Path, body: bytes, width: int) -> Array:
    """The entries' lines as rows of numbers. Fortran's exponent letter D is understood."""
    body = body.translate(bytes.maketrans(b"dD", b"ee"))
    if stray := re.search(rb"[^-+.eE0-9\s]", body):
        line = body[body.rfind(b"\n", 0, stray.start()) + 1 :][:80].split(b"\n")[0].decode("latin-1")
        raise InputError(f"{path}: the line {line!r} is not a list of finite numbers with decimal points.")
    try:
        table = np.loadtxt(io.BytesIO(body), ndmin=2) if body else np.zeros((0, width))
    except ValueError as error:
        raise ValueError(f"among its entries, {str(error).partition(';')[0]}") from None
    if table.shape[1] != width:
        raise ValueError(f"its header implies {width} numbers on a line, but there are {table.shape[1]}")
    return table


def _mirrored(A: Any, symmetry: str) -> Any:
    lower, upper = scipy.sparse.tril(A, -1, "csr"), scipy.sparse.triu(A, 1, "csr")
    if lower.astype(bool).multiply(upper.T.astype(bool)).count_nonzero():
        raise ValueError(f"it is marked {symmetry}, yet lists entries on both sides of the diagonal. Mark it general")
    mirror = (lower + upper).T
    mirror.data = _MIRRORS[symmetry](mirror.data)
    return A + mirror
