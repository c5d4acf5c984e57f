"""A job's output directory, as rank 0 sees it. docs/formats.md describes the files."""

import errno
import fcntl
import json
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distrec.comm import files, npy
from distrec.comm.communicator import Communicator
from distrec.errors import InputError
from distrec.job.inputs import Inputs
from distrec.job.spec import Job
from distrec.validation import validate

FORMAT = 2
RUN, RESULTS, CHECKPOINT = "run.json", "results.jsonl", "recycled.space"
CORRELATOR, MESONS, REPORT = "correlator.txt", "mesons.txt", "report.html"
_VECTOR, _PROPAGATOR = r"x_(\d{4,})\.npy", r"propagator_\d{4,}_\d+\.(?:lime|npy)"
_OURS = "|".join([_VECTOR, _PROPAGATOR, *map(re.escape, (RUN, RESULTS, CHECKPOINT, CORRELATOR, MESONS, REPORT))])
_LOCK = ".lock"
_WAYS_OUT = "Choose another output.directory, or replace its results with --overwrite."
# Keys that say where a job runs or finds its files, and not what it computes.
_INCIDENTAL = {
    "operator": {"grid", "gauge", "path"},
    "sources": {"path"},
    "solver": {"memory"},
    "output": {"directory"},
    "run": {"walltime"},
}

Row = dict[str, Any]
Checksums = dict[str, list[dict[str, str]]]


def vector_name(index: int) -> str:
    return f"x_{index:04d}.npy"


def read_run(folder: Path) -> dict[str, Any]:
    """The contents of run.json."""
    path = folder / RUN
    try:
        run = json.loads(path.read_bytes())
        version = int(run["format"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by distrec.") from None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a later distrec. Upgrade to use this directory.")
    return run


def read_rows(folder: Path) -> tuple[list[Row], int]:
    """The whole lines of results.jsonl, and their length in bytes. A kill may have cut the last one short."""
    path = folder / RESULTS
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    rows = []
    for index, line in enumerate(lines):
        try:
            rows.append(json.loads(line))
            if rows[-1]["index"] != index or "converged" not in rows[-1]:
                raise ValueError
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged: line {index + 1} is not the result of problem {index}.") from None
    return rows, sum(map(len, lines)) + len(lines)


def tainted_results(run: dict[str, Any], rows: list[Row]) -> int:
    """How many of the first results may come from the faulty AVX-512 halo of distrec 0.1.0.

    Its run.json names only the latest run's ranks, but any earlier run on several ranks waited for a halo.
    """
    if run["format"] > 1:
        return min(run["tainted"], len(rows))
    if (run["simd"], run["job"]["operator"]["kind"]) != ("avx512", "wilson"):
        return 0
    return len(rows) if run["ranks"] > 1 or any(row["phases"]["halo_wait"] for row in rows) else 0


def taint_warning(count: int) -> list[str]:
    """A sentence about the results that `tainted_results` counted, if there are any."""
    warning = (
        f"The first {count} results are probably wrong, even those marked converged: distrec 0.1.0 computed them "
        "with AVX-512 on several ranks, where its stencil was faulty. Solve the job again with --overwrite."
    )
    return [warning] if count else []


@dataclass(frozen=True)
class Finished:
    """What a directory holds of a job.

    Attributes
    ----------
    length : int
        The bytes that `rows` take in results.jsonl.
    tainted : int
        See `tainted_results`.
    vectors : list of (npy.Header, str)
        The vectors' files with their checksums, where a row has one.
    """

    rows: list[Row] = field(default_factory=list)
    length: int = 0
    tainted: int = 0
    vectors: list[tuple[npy.Header, str]] = field(default_factory=list)


def verify(comm: Communicator, vectors: list[tuple[npy.Header, str]]) -> None:
    """Raise if a file has changed since its checksum was taken. Collective."""
    found = npy.checksums(comm, [header for header, _ in vectors])
    for (header, stored), checksum in zip(vectors, found, strict=True):
        if checksum != stored:
            raise InputError(f"{header.path} is damaged: it does not match its checksum in {RESULTS}. {_WAYS_OUT}")


class Directory:
    """Locks a directory and finds what is done already. Nothing in it changes before `begin`."""

    def __init__(self, inputs: Inputs, overwrite: bool) -> None:
        self._inputs, self.path = inputs, inputs.directory
        self._checksums = inputs.checksums()
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = _lock(self.path)
        try:
            _check_inputs_are_safe(self.path, self._checksums)
            self.found = Finished() if overwrite else find_progress(inputs, self._checksums)
            self.rows, self._length = list(self.found.rows), self.found.length
        except BaseException:
            self.close()
            raise

    def begin(self, environment: dict[str, Any]) -> None:
        """Clear away what is not a finished result of this job, and record the run."""
        for path in self.path.iterdir():
            if re.fullmatch(rf"\.({_OURS})\.partial", path.name):
                path.unlink()
        if self.rows:
            os.truncate(self.path / RESULTS, self._length)
        else:
            # The results go first and run.json last, so that a kill leaves no result under a wrong job.
            for path in sorted(_our_files(self.path), key=lambda path: (path.name != RESULTS, path.name == RUN)):
                path.unlink()
        run = {
            "format": FORMAT,
            "job": self._inputs.job.filled_in(),
            "problems": self._inputs.problem_count,
            "inputs": self._checksums,
            **environment,
            "tainted": self.found.tainted,
        }
        files.write_text(self.path / RUN, json.dumps(run, indent=2) + "\n")

    def append(self, row: Row) -> None:
        """Add a problem's line, which is what makes it done."""
        row = {key: min(value, sys.float_info.max) if isinstance(value, float) else value for key, value in row.items()}
        line = json.dumps(row, default=lambda z: [z.real, z.imag]) + "\n"
        path = self.path / RESULTS
        with files.naming(path), path.open("ab", buffering=0) as file:
            try:
                if file.write(line.encode()) < len(line):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                os.fsync(file.fileno())
            except OSError:
                file.truncate(self._length)
                raise
        self._length += len(line)
        self.rows.append(row)

    def drop_vectors_of_finished_matrices(self) -> None:
        finished = len(self.rows) - len(self.rows) % self._inputs.source_count
        for path in self.path.iterdir():
            if (found := re.fullmatch(_VECTOR, path.name)) and int(found[1]) < finished:
                path.unlink()

    def close(self) -> None:
        self._lock.close()


def find_progress(inputs: Inputs, checksums: Checksums) -> Finished:
    """The results that the job's directory holds of it. It changes nothing."""
    try:
        return _finished(inputs, checksums)
    except InputError as error:
        raise InputError(f"{error} {_WAYS_OUT}") from None


def _finished(inputs: Inputs, checksums: Checksums) -> Finished:
    folder = inputs.directory
    if not (folder / RUN).exists():
        if found := _our_files(folder):
            raise InputError(f"{folder} holds {found[0].name}, but no {RUN} that says of which job.")
        return Finished()
    run = read_run(folder)
    rows, length = read_rows(folder)
    if not rows and not (folder / vector_name(1)).exists():
        return Finished()
    if differences := _differences(inputs, checksums, run, len(rows)):
        raise InputError(f"{folder} holds the results of another job, which differs in {', '.join(differences)}.")
    vectors, present_matrix = [], rows[len(rows) - len(rows) % inputs.source_count :]
    for row in rows if inputs.job.output.vectors else [row for row in present_matrix if "checksum" in row]:
        index = row["index"]
        if not (folder / vector_name(index)).exists():
            raise InputError(f"{folder} lacks {vector_name(index)}, which {RESULTS} lists as done.")
        header = npy.read_header(folder / vector_name(index))
        vectors += [(header, row["checksum"])] if "checksum" in row else []
    try:
        return Finished(rows, length, tainted_results(run, rows), vectors)
    except (KeyError, TypeError):
        raise InputError(f"{folder / RUN} is damaged.") from None


def _differences(inputs: Inputs, checksums: Checksums, run: dict[str, Any], done: int) -> list[str]:
    """The keys and files in which this job differs. Matrices that no result has used yet may come, go or change."""
    path = inputs.directory / RUN
    try:
        # Read as a job file again, an older release's job gains the defaults of any newer keys.
        old, new = validate(Job, run["job"], str(path)).filled_in(), inputs.job.filled_in()
        stored = {group: [entry["checksum"] for entry in run["inputs"][group]] for group in checksums}
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged.") from None
    found = [
        f"{table}.{key}"
        for table in new
        for key in sorted({*old[table], *new[table]} - _INCIDENTAL.get(table, set()))
        if old[table].get(key) != new[table].get(key)
    ]
    used = {"matrices": -(-done // (inputs.source_count * inputs.matrices_per_file)), "sources": done}
    for group, entries in checksums.items():
        if len(entries) != len(stored[group]) and (group == "sources" or len(entries) < used[group]):
            found.append(f"its number of {group}")
        pairs = zip(entries[: used[group]], stored[group], strict=False)
        changed = [entry["path"] for entry, checksum in pairs if entry["checksum"] != checksum]
        found += [f"the contents of {name}" for name in changed[:1]]
    return found


def _our_files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if re.fullmatch(_OURS, path.name)]


def _check_inputs_are_safe(folder: Path, checksums: Checksums) -> None:
    ours = {path.resolve() for path in _our_files(folder)}
    for entry in (*checksums["matrices"], *checksums["sources"]):
        if Path(entry["path"]).resolve() in ours:
            raise InputError(
                f"the job would write over its own input {entry['path']}. Choose another output.directory."
            )


def _lock(folder: Path) -> Any:
    """An open file that keeps other runs out. The system lets go of it however this process ends."""
    file = (folder / _LOCK).open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(
            f"{folder} is in use by another run of distrec. Wait for it, or choose another output.directory."
        ) from None
    except OSError as error:
        print(
            f"note: {folder} cannot be locked ({error.strerror}), so nothing keeps a second run out",
            file=sys.stderr,
        )
    return file
