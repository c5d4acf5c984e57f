"""What the driver needs of a task."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

from distrec.arrays import Array
from distrec.comm.layout import Layout
from distrec.job.checkpoint import Learner
from distrec.job.inputs import Inputs
from distrec.krylov.result import Result

Row = dict[str, Any]


class Task(abc.ABC):
    """The work for each problem of a job, and whatever it adds to the job's output.

    Attributes
    ----------
    solver : Learner
        The object inside the API whose state the checkpoints keep.
    has_outer_solver : bool
        Whether a linear solver runs around the matrix function, and needs memory of its own.
    """

    solver: Learner
    has_outer_solver: ClassVar[bool] = False

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.job = inputs, inputs.job
        self.keywords = inputs.job.solver.model_dump(exclude_unset=True)

    @abc.abstractmethod
    def solve(self, A: Any, b: Array) -> Result:
        """One problem, for this rank's block of a source. Collective."""

    def measurements(self, layout: Layout, result: Result) -> Row:
        """Further fields for the problem's line in results.jsonl. Collective."""
        return {}

    def summaries(self, rows: Sequence[Row], cautions: Sequence[str]) -> dict[str, str]:
        """Text files, by name, that are made of all the lines so far. They repeat any `cautions` about those."""
        return {}
