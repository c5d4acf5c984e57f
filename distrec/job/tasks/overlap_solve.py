"""Solves with the overlap operator, and what is made of all twelve: correlators, mesons and propagator files."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distrec.api.overlap import Overlap
from distrec.arrays import Array
from distrec.comm.storage import npy
from distrec.job.inputs import Inputs
from distrec.job.problems import Matrix
from distrec.job.results import correlator, mesons
from distrec.job.stored import directory
from distrec.job.tasks.base import Row, Task
from distrec.krylov.result import Result
from distrec.lattice.overlap.masses import without_contact
from distrec.lattice.quarks.propagator import SUFFIXES, Propagator
from distrec.lattice.quarks.sources import COLUMNS


class OverlapSolveTask(Task):
    """A propagator is put together from its stored columns, so a run may stop and resume between any two."""

    has_outer_solver = True

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        function = self.job.function
        self._api = Overlap(function.rho, masses=function.masses, count=inputs.source_count, **self.keywords)
        self.solver = self._api._solver
        self._has_correlator = inputs.has_columns and self.job.sources.kind == "point" and not function.masses
        self._has_mesons = inputs.has_columns and bool(function.masses)
        self.reads_vectors = self._has_mesons or bool(self.job.output.propagator)

    def solve(self, A: Any, sources: Sequence[Array], number: int) -> Result:
        return self._api.solve(A, sources[number])

    def measurements(self, matrix: Matrix, number: int, result: Result, all_converged: bool) -> Row:
        row: Row = {}
        if self._has_correlator:
            row["correlator"] = correlator.column_part(matrix.operator.layout, result.x, self.job.sources.time)
        if self.reads_vectors and number == COLUMNS - 1:
            found = [self._finish(matrix, i, all_converged) for i in range(len(self.job.function.masses or [0]))]
            row |= {"mesons": found} if self._has_mesons else {}
        return row

    def summaries(self, rows: Sequence[Row], cautions: Sequence[str]) -> dict[str, str]:
        if len(rows) < COLUMNS:
            return {}
        if self._has_mesons:
            return {directory.MESONS: mesons.table(rows)}
        return {directory.CORRELATOR: correlator.table(rows, cautions)} if self._has_correlator else {}

    def _finish(self, matrix: Matrix, i: int, converged: bool) -> Row:
        """Write any file of mass number i, and return its mesons."""
        Q: Any = matrix.operator
        function, kind = self.job.function, self.job.output.propagator
        S = Propagator.empty(Q.block, function.masses[i] if function.masses else None, self.job.sources.time)
        for number in range(COLUMNS):
            path = self.inputs.directory / directory.vector_name(COLUMNS * matrix.number + number)
            x = npy.read(Q.layout, Q.comm.on_root(functools.partial(npy.read_header, path)), i)
            if S.mass and function.subtract_contact:
                x = without_contact(x, matrix.sources[number], S.mass, Q.mass)
            S.column(number)[...] = x
        if kind:
            path = self.inputs.directory / f"propagator_{matrix.number:04d}_{i}{SUFFIXES[kind]}"
            replace(S, converged=converged).save(path, kind)
        return {"mass": S.mass, **{name: C.tolist() for name, C in S.mesons().items()}}
