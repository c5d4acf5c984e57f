"""What distrec reports to its users: errors, warnings and exit statuses."""

import enum
from types import TracebackType


class CollectiveError(Exception):
    """An exception that all ranks raise together, so that collective clean-up is still safe."""


class InputError(CollectiveError, ValueError):
    """Something the user gave cannot be used. The message says what, where, and what to do."""


class DamagedFile(InputError):
    """A file's contents are at fault, so that no key of a job could make it usable."""


class KernelError(CollectiveError, RuntimeError):
    """No compiled kernel gives right results on this processor."""


class KernelWarning(RuntimeWarning):
    """A compiled kernel failed its check, and a slower one took its place."""


class ConvergenceWarning(UserWarning):
    """A result missed its tolerance."""


class KernelMassWarning(UserWarning):
    """An overlap operator was made of a kernel whose mass gives it no light quark, or more than one."""


class GaugeFileWarning(UserWarning):
    """A gauge file was loaded, but something was changed or could not be verified."""


class MeasurementWarning(UserWarning):
    """A source or a correlator is not what it may seem, although every solve may have converged."""


class Status(enum.IntEnum):
    DONE = 0
    CRASHED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    SKIPPED = 4
    STORAGE_FAILED = 74
    PAUSED = 75
    INTERRUPTED = 130


def describe_os_error(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}." if error.filename else f"{error}."


class Mistakes:
    """Collects the input errors of several ``with`` blocks, so that the user hears of all at once."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, line: str) -> None:
        self._lines.append(line)

    def __len__(self) -> int:
        return len(self._lines)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: TracebackType | None) -> bool:
        if not isinstance(error, InputError | OSError):
            return False
        self.add(describe_os_error(error) if isinstance(error, OSError) else str(error))
        return True

    def raise_any(self, where: str) -> None:
        if len(self._lines) == 1:
            raise InputError(f"{where}: {self._lines[0]}")
        if self._lines:
            raise InputError("\n  ".join([f"{where} has {len(self._lines)} mistakes:", *self._lines]))
