"""The lowest eigenpairs of each matrix. A matrix has one problem, and that needs no source."""

from collections.abc import Sequence
from typing import Any

from distrec.api.lattice import modes
from distrec.arrays import Array
from distrec.job.tasks.base import Row, Task
from distrec.krylov.result import Result


class ModesTask(Task):
    def solve(self, A: Any, sources: Sequence[Array], number: int) -> Result:
        return modes(A, self.job.function.of, self.job.function.count, **self.keywords)

    def remarks(self, row: Row) -> list[str]:
        if "topological_charge" not in row:
            return []
        charge = row["topological_charge"]
        return [f"topological charge: {'not certain' if charge is None else charge}"]
