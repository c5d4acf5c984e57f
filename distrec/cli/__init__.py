"""The command line."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from distrec.alarm import Alarm


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    with Alarm() if "run" in words[:1] else nullcontext() as alarm:
        # Only now, since on a cluster's file system the imports can take minutes, and a signal may come meanwhile.
        from distrec.cli.commands import execute

        return execute(words, alarm)
