"""Running a job: each source for each matrix in turn, from wherever the last run stopped."""

import time
import warnings
from pathlib import Path

from distrec.comm import files, npy
from distrec.comm.communicator import Communicator
from distrec.comm.decomposition import spell
from distrec.comm.launch import limit_blas_threads
from distrec.comm.memory import peak_resident, spell_bytes
from distrec.errors import ConvergenceWarning, InputError, Status
from distrec.job import directory, environment, plan, problems, tasks
from distrec.job.checkpoint import Checkpoints
from distrec.job.inputs import survey
from distrec.job.pause import Alarm, Paused, Watch
from distrec.job.progress import Progress
from distrec.krylov.result import Result


def run_job(comm: Communicator, path: Path, alarm: Alarm, *, overwrite: bool, walltime: float | None) -> Status:
    """Collective."""
    threads = limit_blas_threads(comm)
    inputs = comm.on_root(lambda: survey(path))
    alarm.walltime = walltime or inputs.job.run.walltime
    run = _Run(comm, plan.check_feasible(comm, inputs), alarm, threads, overwrite)
    try:
        run.open_directory()
        try:
            run.solve_remaining()
        except Paused as cause:
            return run.conclude(str(cause))
        return run.conclude(None)
    finally:
        run.close()


class _Run:
    """All methods but `close` are collective. Only rank 0 has a `_directory`."""

    _directory: directory.Directory

    def __init__(
        self, comm: Communicator, planned: plan.Plan, alarm: Alarm, threads: int | None, overwrite: bool
    ) -> None:
        self._comm, self._inputs, self._job = comm, planned.inputs, planned.inputs.job
        self._grid, self._threads, self._start = planned.grid, threads, time.monotonic()
        self._overwrite, self._progress = overwrite, Progress(comm)
        self._watch = Watch(comm, alarm, self._progress.refresh)
        self._task = tasks.kind_of(self._job)(self._inputs)
        self._checkpoints = Checkpoints(self._inputs.directory / directory.CHECKPOINT, self._task.solver)
        # The problems that earlier runs finished, and the first and the next that this one solves.
        self._found = self._first = self._next = 0
        self._cautions: list[str] = []

    def open_directory(self) -> None:
        def look() -> directory.Finished:
            self._directory = directory.Directory(self._inputs, self._overwrite)
            return self._directory.found

        found = self._comm.on_root(look)
        directory.verify(self._comm, found.vectors)
        self._found, self._cautions = len(found.rows), directory.taint_warning(found.tainted)
        self._first = self._next = self._checkpoints.starting_point(self._comm, self._found)

    def solve_remaining(self) -> None:
        inputs = self._inputs
        if self._found == inputs.problem_count:
            self._progress.say("Nothing is left to do. --overwrite solves the job again.")
            return
        self._announce()
        self._comm.heartbeat = self._watch.beat
        for matrix in problems.matrices(self._comm, inputs, self._next // inputs.source_count, self._progress.say):
            A = matrix.operator
            try:
                self._solve_each_source(matrix)
            except Paused:
                if self._next > self._first:
                    self._checkpoints.save(A, self._next)
                A.close()
                raise
            self._task.solver.release_operator()
            A.close()
            del matrix, A  # before the next is made

    def conclude(self, paused_by: str | None) -> Status:
        self._progress.close()
        self._comm.on_root(self._write_summaries)
        failed = self._comm.on_root(lambda: sum(row["converged"] is False for row in self._directory.rows))
        say, done, total = self._progress.say, max(self._next, self._found), self._inputs.problem_count
        self._warn()
        if paused_by:
            again = "again, with --overwrite," if self._overwrite and not done else "again"
            say(f"Paused by {paused_by} after {done} of {total} problems. Run the job {again} to go on.")
            return Status.PAUSED
        if done > self._found:
            say(
                f"Solved {done - self._found} in {time.monotonic() - self._start:.1f} s, of which checkpoints took "
                f"{self._checkpoints.seconds:.2f} s. Peak memory on rank 0: {spell_bytes(peak_resident())}."
            )
        say(f"{failed} of {total} problems MISSED rtol. " * bool(failed) + f"Results: {self._inputs.directory}")
        return Status.NOT_CONVERGED if failed else Status.DONE

    def close(self) -> None:
        self._progress.close()
        if hasattr(self, "_directory"):
            self._directory.close()

    def _announce(self) -> None:
        inputs, settings, count = self._inputs, self._job.solver, self._comm.size
        size = f"lattice {spell(inputs.lattice)}" if self._grid else f"order {inputs.shape[0]}"
        goal = f"{settings.steps} steps" if settings.steps else f"rtol {settings.rtol:g}"
        ranks = "1 rank" if count == 1 else f"{count} ranks" + (f" ({spell(self._grid)})" if self._grid else "")
        self._progress.say(f"distrec: {self._job.function.name}, {size}, {settings.method}, {goal}, {ranks}")
        if self._found:
            self._progress.say(f"resuming after {self._found} of {inputs.problem_count} problems")
        self._warn()

    def _warn(self) -> None:
        for text in self._cautions:
            self._progress.say(f"WARNING: {text}")

    def _solve_each_source(self, matrix: problems.Matrix) -> None:
        inputs, A = self._inputs, matrix.operator
        for number in range(self._next % inputs.source_count, inputs.source_count):
            if self._next == self._first:
                if self._first:
                    self._checkpoints.restore(A, same_matrix=number > 0, say=self._progress.say)
                self._progress.start(inputs.problem_count, self._found)
            self._progress.next_problem()
            result = self._solve(matrix, number)
            if self._next == self._found:
                # Only now is it certain that the job can run, so only now may --overwrite remove anything.
                self._begin_directory()
            if self._next >= self._found:
                self._record(matrix, number, result)
            self._next += 1
            if self._next < inputs.problem_count:
                self._watch.poll()
                self._checkpoints.save_if_due(A, self._next)

    def _solve(self, matrix: problems.Matrix, number: int) -> Result:
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # its line will say so
                return self._task.solve(matrix.operator, matrix.sources, number)
        except InputError as error:
            raise InputError(f"problem {self._next}: {error}") from None

    def _begin_directory(self) -> None:
        facts = environment.of_run(self._comm, self._grid, self._threads)
        self._comm.on_root(lambda: self._directory.begin(facts))

    def _record(self, matrix: problems.Matrix, number: int, result: Result) -> None:
        """The vector, then the line that makes the problem done."""
        layout, index = matrix.operator.layout, self._next
        row = {**result.summary(), "index": index, "matrix": matrix.number, "source": number, **matrix.facts}
        if self._job.output.vectors or self._task.reads_vectors:
            row["checksum"] = npy.write(layout, self._inputs.directory / directory.vector_name(index), result.x)
        earlier = self._comm.on_root(lambda: [each["converged"] for each in self._directory.rows[index - number :]])
        row |= self._task.measurements(matrix, number, result, False not in (*earlier, result.converged))
        self._comm.on_root(lambda: self._directory.append(row))
        self._progress.finished(row)
        for text in self._task.remarks(row):
            self._progress.say(text)
        forced = self._job.solver.forced_degree or 0
        if result.steps and result.degree < forced and (number == 0 or index == self._found):
            self._progress.say(f"note: degree {forced} could pick the wrong branch here, so {result.degree} is used")
        if number == self._inputs.source_count - 1:
            self._comm.on_root(self._write_summaries)

    def _write_summaries(self) -> None:
        if self._task.reads_vectors and not self._job.output.vectors:
            self._directory.drop_vectors_of_finished_matrices()
        for name, text in self._task.summaries(self._directory.rows, self._cautions).items():
            files.write_text(self._inputs.directory / name, text)
