"""x with (I + rho Gamma5 sign(Q)) x = b, and for a whole propagator its pion correlator."""

from collections.abc import Sequence
from typing import Any

from distrec.api.overlap import Overlap
from distrec.arrays import Array
from distrec.comm.layout import Layout
from distrec.job import correlator, directory
from distrec.job.inputs import Inputs
from distrec.job.tasks.base import Row, Task
from distrec.krylov.result import Result


class OverlapSolveTask(Task):
    has_outer_solver = True

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self._api = Overlap(self.job.function.rho, **self.keywords)
        self.solver = self._api._solver
        self._is_propagator = self.job.sources.kind == "point" and inputs.source_count == correlator.COLUMNS

    def solve(self, A: Any, b: Array) -> Result:
        return self._api.solve(A, b)

    def measurements(self, layout: Layout, result: Result) -> Row:
        if not self._is_propagator:
            return {}
        return {"correlator": correlator.column_part(layout, result.x, self.job.sources.site[3])}

    def summaries(self, rows: Sequence[Row], cautions: Sequence[str]) -> dict[str, str]:
        whole = self._is_propagator and len(rows) >= correlator.COLUMNS
        return {directory.CORRELATOR: correlator.table(rows, cautions)} if whole else {}
