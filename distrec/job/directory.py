"""A job's output directory, as rank 0 sees it. docs/formats.md describes the files."""

import errno
import fcntl
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from distrec.comm import files
from distrec.errors import InputError
from distrec.job.inputs import Inputs
from distrec.job.spec import Job
from distrec.validation import validate

FORMAT = 1
RUN, RESULTS, CHECKPOINT, CORRELATOR, REPORT = (
    "run.json",
    "results.jsonl",
    "recycled.space",
    "correlator.txt",
    "report.html",
)
_OURS = "|".join([r"x_\d{4,}\.npy", *map(re.escape, (RUN, RESULTS, CHECKPOINT, CORRELATOR, REPORT))])
_LOCK = ".lock"
# Keys that say where a job runs or finds its files, and not what it computes.
_INCIDENTAL = {
    "operator": {"grid", "gauge", "path"},
    "sources": {"path"},
    "solver": {"memory"},
    "output": {"directory"},
    "run": {"walltime"},
}

Row = dict[str, Any]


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


class Directory:
    """Locks a directory and finds what is done already. Nothing in it changes before `begin`.

    Attributes
    ----------
    rows : list of dict
        The finished problems' results.
    """

    def __init__(self, inputs: Inputs, overwrite: bool) -> None:
        self._inputs, self.path = inputs, inputs.directory
        self._checksums = inputs.checksums()
        self.rows: list[Row] = []
        self._length = 0
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output.directory: {self.path} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = _lock(self.path)
        try:
            self._inspect(overwrite)
        except BaseException:
            self.close()
            raise

    def _inspect(self, overwrite: bool) -> None:
        ours = {path.resolve() for path in self._our_files()}
        for entry in (*self._checksums["matrices"], *self._checksums["sources"]):
            if Path(entry["path"]).resolve() in ours:
                raise InputError(
                    f"the job would write over its own input {entry['path']}. Choose another output.directory."
                )
        if not overwrite:
            try:
                self._find_progress()
            except InputError as error:
                raise InputError(
                    f"{error} Choose another output.directory, or replace its results with --overwrite."
                ) from None

    def begin(self, environment: dict[str, Any]) -> None:
        """Clear away what is not a finished result of this job, and record the run."""
        for path in self.path.iterdir():
            if re.fullmatch(rf"\.({_OURS})\.partial", path.name):
                path.unlink()
        if self.rows:
            os.truncate(self.path / RESULTS, self._length)
        else:
            # The results go first and run.json last, so that a kill leaves no result under a wrong job.
            for path in sorted(self._our_files(), key=lambda path: (path.name != RESULTS, path.name == RUN)):
                path.unlink()
        run = {
            "format": FORMAT,
            "job": self._inputs.job.filled_in(),
            "problems": self._inputs.problem_count,
            "inputs": self._checksums,
            **environment,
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

    def close(self) -> None:
        self._lock.close()

    def _our_files(self) -> list[Path]:
        return [path for path in self.path.iterdir() if re.fullmatch(_OURS, path.name)]

    def _find_progress(self) -> None:
        if not (self.path / RUN).exists():
            if found := self._our_files():
                raise InputError(f"{self.path} holds {found[0].name}, but no {RUN} that says of which job.")
            return
        run = read_run(self.path)
        rows, length = read_rows(self.path)
        if not rows and not (self.path / vector_name(1)).exists():
            return
        if differences := self._differences(run, len(rows)):
            raise InputError(
                f"{self.path} holds the results of another job, which differs in {', '.join(differences)}."
            )
        for index in range(len(rows) if self._inputs.job.output.vectors else 0):
            if not (self.path / vector_name(index)).exists():
                raise InputError(f"{self.path} lacks {vector_name(index)}, which {RESULTS} lists as done.")
        self.rows, self._length = rows, length

    def _differences(self, run: dict[str, Any], done: int) -> list[str]:
        """The keys and files in which this job differs. A file that no result has used yet may be mended."""
        inputs = self._inputs
        try:
            # Read as a job file again, an older release's job gains the defaults of any newer keys.
            old, new = validate(Job, run["job"], str(self.path / RUN)).filled_in(), inputs.job.filled_in()
            stored = {group: [entry["checksum"] for entry in run["inputs"][group]] for group in self._checksums}
        except (KeyError, TypeError):
            raise InputError(f"{self.path / RUN} is damaged.") from None
        found = [
            f"{table}.{key}"
            for table in new
            for key in sorted({*old[table], *new[table]} - _INCIDENTAL.get(table, set()))
            if old[table].get(key) != new[table].get(key)
        ]
        used = {"matrices": -(-done // (inputs.source_count * inputs.matrices_per_file)), "sources": done}
        for group, entries in self._checksums.items():
            if len(entries) != len(stored[group]):
                found.append(f"its number of {group}")
            pairs = zip(entries[: used[group]], stored[group], strict=False)
            found += [f"the contents of {entry['path']}" for entry, checksum in pairs if entry["checksum"] != checksum][
                :1
            ]
        return found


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
