"""What recycling has saved a job, as far as its own lines can tell."""

import itertools
from collections.abc import Sequence
from typing import Any

Row = dict[str, Any]

# A smaller gain is within the error of the estimate.
_WORTH_TELLING = 1.1


def sentence(rows: Sequence[Row]) -> list[str]:
    """One, if the gain is clear."""
    spent = sum(row["matvecs"] for row in rows)
    without = spent + sum(_saved(list(lines)) for _, lines in itertools.groupby(rows, lambda row: row["matrix"]))
    if without <= _WORTH_TELLING * spent:
        return []
    return [
        f"Recycling cut the applications {without / spent:.1f}-fold, from an estimated {without:,.0f} to {spent:,}."
    ]


def _saved(rows: Sequence[Row]) -> float:
    """Without U, each problem of a matrix would have taken the steps of the first, if that had none.

    The first problem's applications would overstate this, since they include the set-up. So would the mean cost of a
    step, since a problem spends about one step's worth outside its steps.
    """
    first = rows[0]
    later = [row for row in rows if row["recycled"] and row["degree"] == first["degree"]]
    if first["recycled"] or not later or not all(row["converged"] for row in rows):
        return 0
    cheapest = min(row["matvecs"] / (row["steps"] + 1) for row in later)
    return sum((first["steps"] + 1) * cheapest - row["matvecs"] for row in later)
