"""Running a job: each source for each matrix in turn, from wherever the last run stopped."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distrec.arrays import Array
from distrec.comm import files, npy
from distrec.comm.communicator import Communicator
from distrec.comm.decomposition import spell
from distrec.comm.launch import limit_blas_threads
from distrec.comm.memory import peak_resident, spell_bytes
from distrec.errors import InputError, Status
from distrec.job import correlator, directory, environment, plan, problems
from distrec.job.checkpoint import Checkpoints
from distrec.job.inputs import survey
from distrec.job.pause import Alarm, Paused, Watch
from distrec.job.progress import Progress
from distrec.krylov.result import Result
from distrec.krylov.solver import Solver
from distrec.lattice.overlap import OverlapSolver


def run_job(comm: Communicator, path: Path, alarm: Alarm, *, overwrite: bool, walltime: float | None) -> Status:
    """Collective."""
    threads = limit_blas_threads(comm)
    inputs = comm.on_root(lambda: survey(path))
    alarm.walltime = walltime or inputs.job.run.walltime
    run = _Run(comm, plan.check_feasible(comm, inputs), alarm, overwrite, threads)
    try:
        run.solve_remaining()
    except Paused as cause:
        return run.conclude(str(cause))
    finally:
        run.progress.close()
    return run.conclude(None)


class _Run:
    def __init__(
        self, comm: Communicator, planned: plan.Plan, alarm: Alarm, overwrite: bool, threads: int | None
    ) -> None:
        inputs = planned.inputs
        self.comm, self.inputs, self.job, self.grid = comm, inputs, inputs.job, planned.grid
        self.threads, self.start = threads, time.monotonic()
        self.progress = Progress(comm.rank)
        self.watch = Watch(comm, alarm, self.progress.refresh)

        def open_directory() -> int:
            self.directory = directory.Directory(inputs, overwrite)  # on rank 0 alone
            return len(self.directory.rows)

        self.done = self.resumed_at = comm.on_root(open_directory)
        function, settings = self.job.function, self.job.solver
        self.overlap = (
            OverlapSolver(function.rho, settings, solving=function.name == "overlap-solve")
            if function.is_overlap
            else None
        )
        self.solver = self.overlap.sign if self.overlap else Solver(function.function(), settings)
        self.checkpoints = Checkpoints(inputs.directory / directory.CHECKPOINT, self.solver)
        self.has_correlator = (function.name, self.job.sources.kind, inputs.source_count) == (
            "overlap-solve",
            "point",
            correlator.COLUMNS,
        )

    def solve_remaining(self) -> None:
        inputs, say = self.inputs, self.progress.say
        if self.done == inputs.problem_count:
            say("Nothing is left to do. --overwrite solves the job again.")
            return
        size = f"lattice {spell(inputs.lattice)}" if self.grid else f"order {inputs.shape[0]}"
        ranks = f"{self.comm.size} rank{'s' * (self.comm.size > 1)}" + (f" ({spell(self.grid)})" if self.grid else "")
        settings = self.job.solver
        goal = f"{settings.steps} steps" if settings.steps else f"rtol {settings.rtol:g}"
        say(f"distrec: {self.job.function.name}, {size}, {settings.method}, {goal}, {ranks}")
        self.comm.heartbeat = self.watch.beat
        for matrix in problems.matrices(self.comm, inputs, self.done // inputs.source_count, say):
            try:
                for _ in self._solve_each_source(matrix):
                    self.watch.poll()
                    self.checkpoints.save_if_due(matrix.operator)
            except Paused:
                if self.done > self.resumed_at:
                    self.checkpoints.save(matrix.operator)
                matrix.operator.close()
                raise
            self.solver.release_operator()
            matrix.operator.close()
            del matrix

    def _solve_each_source(self, matrix: problems.Matrix) -> Iterator[None]:
        """Yields after each problem but the job's last."""
        inputs, A = self.inputs, matrix.operator
        for number in range(self.done % inputs.source_count, inputs.source_count):
            b = problems.source(inputs, A, number)
            first = self.done == self.resumed_at
            if first:
                self._prepare(A, same_matrix=number > 0)
            with _naming_problem(self.done):
                result = self._solve(A, b)
            if first:
                # Only now is it certain that the job can run, so only now may --overwrite remove anything.
                facts = environment.of_run(self.comm, self.grid, self.threads)
                self.comm.on_root(lambda: self.directory.begin(facts))  # noqa: B023
            self._record(matrix, number, result)
            if self.done < inputs.problem_count:
                yield

    def _prepare(self, A: Any, same_matrix: bool) -> None:
        if self.done:
            self.progress.say(f"resuming after {self.done} of {self.inputs.problem_count} problems")
            self.checkpoints.restore(A, same_matrix, self.progress.say)
        self.progress.start(self.inputs.problem_count, self.done)

    def _solve(self, A: Any, b: Array) -> Result:
        if self.overlap is None:
            return self.solver.solve(A, b)
        return self.overlap.apply(A, b) if self.job.function.name == "overlap" else self.overlap.solve(A, b)

    def _record(self, matrix: problems.Matrix, number: int, result: Result) -> None:
        """The vector, then the line that makes the problem done."""
        layout, folder = matrix.operator.layout, self.inputs.directory
        row = {
            **result.summary(),
            "index": self.done,
            "matrix": matrix.number,
            "source": number,
            **matrix.facts,
        }
        if self.has_correlator:
            row["correlator"] = correlator.column_part(layout, result.x, self.job.sources.site[3])
        if self.job.output.vectors:
            npy.write(layout, folder / directory.vector_name(self.done), layout.to_field(result.x))
        self.comm.on_root(lambda: self.directory.append(row))
        self.done += 1
        self.progress.finished(row)
        forced = self.job.solver.forced_degree
        if forced and result.steps and result.degree < forced and (number == 0 or self.done == self.resumed_at + 1):
            self.progress.say(
                f"note: degree {forced} could pick the wrong branch for this spectrum, so {result.degree} is used"
            )
        if self.has_correlator and number == correlator.COLUMNS - 1:
            self.comm.on_root(self._write_correlator)

    def _write_correlator(self) -> None:
        if self.has_correlator and len(self.directory.rows) >= correlator.COLUMNS:
            files.write_text(self.inputs.directory / directory.CORRELATOR, correlator.table(self.directory.rows))

    def conclude(self, paused_by: str | None) -> Status:
        self.comm.on_root(self._write_correlator)
        failed = self.comm.on_root(lambda: sum(row["converged"] is False for row in self.directory.rows))
        self.comm.on_root(lambda: self.directory.close())
        say, total = self.progress.say, self.inputs.problem_count
        if paused_by:
            say(f"Paused by {paused_by} after {self.done} of {total} problems. Run the job again to go on.")
            return Status.PAUSED
        if self.done > self.resumed_at:
            say(
                f"Solved {self.done - self.resumed_at} in {time.monotonic() - self.start:.1f} s, of which checkpoints "
                f"took {self.checkpoints.seconds:.2f} s. Peak memory on rank 0: {spell_bytes(peak_resident())}."
            )
        say(
            f"{failed} of {total} problems MISSED rtol. Results: {self.inputs.directory}"
            if failed
            else f"Results: {self.inputs.directory}"
        )
        return Status.NOT_CONVERGED if failed else Status.DONE


@contextlib.contextmanager
def _naming_problem(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"problem {index}: {error}") from None
