"""The files that a job reads: finding them, checking their headers, and telling when they have changed."""

import functools
import glob
import hashlib
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distrec.comm.decomposition import spell
from distrec.errors import InputError, Mistakes
from distrec.job.source_files import SourceFile, inspect
from distrec.job.spec import Job, read_job
from distrec.lattice.gauge.formats import detect
from distrec.lattice.quarks.sources import COLUMNS
from distrec.lattice.spectrum.result import check_count
from distrec.matrices.files import read_matrix
from distrec.matrices.text import with_plain_spaces
from distrec.validation import is_path

# A gauge file of up to this many pieces is hashed whole. Of a larger one, this many are, evenly spaced.
_PIECE, _PIECES = 1 << 20, 64


@dataclass(frozen=True)
class Inputs:
    """A job with its paths resolved and its files' headers checked.

    Attributes
    ----------
    matrix_files : tuple of Path
        Gauge or matrix files, in order.
    shape : tuple of int
        That of a whole source or result.
    entries_per_row : float
        Of the fullest general matrix.
    source_files : tuple of (SourceFile, int)
        Each source's file, and its place there.
    """

    job: Job
    folder: Path
    matrix_files: tuple[Path, ...]
    shape: tuple[int, ...]
    real: bool
    entries_per_row: float
    source_files: tuple[tuple[SourceFile, int], ...]

    @property
    def lattice(self) -> tuple[int, ...]:
        return self.shape[3::-1]

    @property
    def matrices_per_file(self) -> int:
        return self.job.operator.perturb.count if self.job.operator.perturb else 1

    @property
    def matrix_count(self) -> int:
        return max(1, len(self.matrix_files)) * self.matrices_per_file

    @property
    def source_count(self) -> int:
        sources = self.job.sources
        return sources.count or (len(self.source_files) if sources.kind == "file" else sources.total)

    @property
    def has_columns(self) -> bool:
        """Whether the sources are the 12 of a propagator. In files they are taken to be."""
        return self.source_count == COLUMNS and (self.job.sources.has_columns or self.job.sources.kind == "file")

    @property
    def problem_count(self) -> int:
        return self.matrix_count * self.source_count

    @property
    def directory(self) -> Path:
        path = self.folder / os.path.expanduser(self.job.output.directory)  # noqa: PTH111
        tidy = Path(os.path.normpath(path))
        return tidy if tidy.resolve() == path.resolve() else path

    def checksums(self) -> dict[str, list[dict[str, str]]]:
        """For run.json: those of the matrix files, and of each source's file."""
        groups = {"matrices": self.matrix_files, "sources": [file.path for file, _ in self.source_files]}
        fields = self.matrix_files if self.job.operator.kind == "wilson" else ()
        sums = {path: _checksum(path, path in fields) for path in {path for paths in groups.values() for path in paths}}
        return {name: [{"path": str(path), "checksum": sums[path]} for path in paths] for name, paths in groups.items()}


def survey(path: Path) -> Inputs:
    """Read a job file and the headers of its inputs, on this process alone. All mistakes are listed at once."""
    folder, mistakes = path.parent, Mistakes()
    job = read_job(path, functools.partial(_look_for_files, folder))
    operator = job.operator
    key = "operator.gauge" if operator.kind == "wilson" else "operator.path"
    matrix_files = _expand(folder, operator.gauge + operator.path, key, mistakes)

    shapes: dict[tuple[int, ...], Path] = {}
    real, entries = operator.kind != "wilson", 2.0 * len(operator.shape) + 1
    for file in dict.fromkeys(matrix_files):
        with mistakes:
            if operator.kind == "wilson":
                lattice = detect.describe(file, operator)[0].lattice
                shapes.setdefault(
                    (*(n * times for n, times in zip(lattice[::-1], operator.tile[::-1], strict=True)), 4, 3),
                    file,
                )
            else:
                A = read_matrix(file, operator.variable, operator.scalars)
                shapes.setdefault(A.shape[:1], file)
                real, entries = real and A.dtype.kind != "c", max(entries, A.nnz / A.shape[0])
    if len(shapes) > 1:
        sizes = ", but ".join(f"{file} has size {spell(shape[3::-1])}" for shape, file in list(shapes.items())[:2])
        mistakes.add(f"{key}: all files of a job must have one size. {sizes}.")
    shape = next(iter(shapes), (math.prod(operator.shape),) if operator.shape else ())

    source_files = []
    for file in _expand(folder, job.sources.path, "sources.path", mistakes):
        with mistakes:
            if shape:
                found = inspect(file, job.sources, shape, operator.shape)
                source_files += [(found, i) for i in range(found.count)]
    inputs = Inputs(job, folder, tuple(matrix_files), shape, real, entries, tuple(source_files[: job.sources.count]))
    if shape and (source_files or job.sources.kind != "file"):
        with mistakes:
            _check_sources(inputs, len(source_files))
    nearest = next(place for place in (inputs.directory, *inputs.directory.absolute().parents) if place.exists())
    if not nearest.is_dir():
        mistakes.add(f"output.directory: {nearest} is a file.")
    mistakes.raise_any(str(path))
    return inputs


def _look_for_files(folder: Path, tables: dict[str, Any], mistakes: Mistakes) -> None:
    """Report missing files too, for a job whose keys already have mistakes."""
    for table, key in (("operator", "gauge"), ("operator", "path"), ("sources", "path")):
        value = tables[table].get(key) if isinstance(tables.get(table), dict) else None
        names = value if isinstance(value, list) else [value]
        _expand(folder, tuple(filter(is_path, names)), f"{table}.{key}", mistakes)


def _expand(folder: Path, patterns: tuple[str, ...], key: str, mistakes: Mistakes) -> list[Path]:
    """The files of each path or glob in turn. Within a glob, conf.9 comes before conf.10."""
    found = []
    for pattern in patterns:
        with mistakes:
            name = os.path.expanduser(pattern)  # noqa: PTH111  (Path.expanduser raises for an unknown user)
            matches = [name] if (folder / name).exists() else glob.glob(name, root_dir=folder)  # noqa: PTH207
            matches.sort(
                key=lambda text: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]
            )
            files = [folder / match for match in matches if (folder / match).is_file()]
            for link in (folder / match for match in matches if not (folder / match).exists()):
                raise InputError(f"{key}: {link} is a link to a file that does not exist.")
            if not files:
                what = (
                    "is not a file" if matches else "matches no file" if glob.escape(name) != name else "does not exist"
                )
                odd = " Its name has a non-breaking or invisible space." * (with_plain_spaces(name) != name)
                raise InputError(f"{key}: {folder / name} {what}.{odd} Paths are relative to the job file.")
            found += files
    return found


def _check_sources(inputs: Inputs, in_files: int) -> None:
    job = inputs.job
    if job.sources.kind == "file" and inputs.source_count > in_files:
        raise InputError(f"sources.count = {job.sources.count}, but there are only {in_files} file sources.")
    if job.sources.needs_lattice:
        job.sources.check(inputs.lattice)
    if job.output.propagator and not inputs.has_columns:
        raise InputError('output.propagator needs 12 sources of the kind "point", "wall", "gaussian" or "file".')
    if job.function.name == "modes":
        check_count(job.function.count, math.prod(inputs.shape), job.solver)


def _checksum(path: Path, may_sample: bool) -> str:
    """A large gauge file is only sampled. Sources and matrices are hashed whole, as two may differ in one entry."""
    size, digest = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        if size <= _PIECE * _PIECES or not may_sample:
            return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
        for i in range(_PIECES):
            file.seek(i * (size - _PIECE) // (_PIECES - 1))
            digest.update(file.read(_PIECE))
    return f"sampled-sha256:{size}:{digest.hexdigest()}"
