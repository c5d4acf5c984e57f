"""What a run shows: a line per problem, and below it a bar if someone is watching a terminal."""

import os
import sys
from typing import Any

import psutil
from tqdm import tqdm

from distrec.comm.launch import launched_as

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")
_GAUGE_WIDTH = 24


class Progress:
    """Only rank 0 prints."""

    def __init__(self, rank: int) -> None:
        self._speaks = rank == 0
        self._bar: Any = None
        self._total = self._full_cost = 0

    def start(self, total: int, done: int) -> None:
        self._total = total
        self.say(f"{'problem':>11} {'steps':>6} {'error':>8} {'seconds':>8} {'matvecs':>8}")
        if self._speaks and _on_terminal():
            self._bar = tqdm(
                total=total, initial=done, unit="problem", leave=False, file=sys.stdout, ncols=76, nrows=20
            )

    def say(self, text: str) -> None:
        if not self._speaks:
            return
        try:
            if self._bar is not None:
                self._bar.write(text)
            else:
                print(text)
            sys.stdout.flush()
        except OSError:  # a closed pipe or a full log must not cost the results
            self._speaks, self._bar = False, None
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def finished(self, row: dict[str, Any]) -> None:
        """Show a problem's result, with its cost drawn relative to the first one shown."""
        self._full_cost = self._full_cost or row["matvecs"]
        gauge = "#" * min(round(_GAUGE_WIDTH * row["matvecs"] / max(self._full_cost, 1)), _GAUGE_WIDTH + 8)
        if self._bar is not None:
            self._bar.update()
        place = f"{row['index'] + 1}/{self._total}"
        self.say(
            f"{place:>11} {row['steps']:6d} {row['error_estimate']:8.1e} "
            f"{row['seconds']:8.2f} {row['matvecs']:8d} "
            + (f"FAILED: {row['reason']}" if row["converged"] is False else gauge)
        )

    def refresh(self) -> None:
        if self._bar is not None:
            self._bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _on_terminal() -> bool:
    """Under mpirun it is mpirun's own output that counts: Open MPI always gives a rank a terminal, MPICH never."""
    if os.environ.get("TERM") == "dumb":
        return False
    try:
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/1").startswith(("/dev/pts/", "/dev/tty"))  # noqa: PTH115
    except (OSError, psutil.Error):
        return False
    return launched_as()[1] == 1 and sys.stdout.isatty()
