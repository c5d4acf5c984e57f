"""The kinds of work that a job can ask for. Each is one file, and goes through the public API as a script would."""

from distrec.job.spec import Job
from distrec.job.tasks.base import Task
from distrec.job.tasks.density import DensityTask
from distrec.job.tasks.function import FunctionTask
from distrec.job.tasks.modes import ModesTask
from distrec.job.tasks.overlap_apply import OverlapApplyTask
from distrec.job.tasks.overlap_solve import OverlapSolveTask

_BY_NAME: dict[str, type[Task]] = {
    "overlap": OverlapApplyTask,
    "overlap-solve": OverlapSolveTask,
    "density": DensityTask,
    "modes": ModesTask,
}


def kind_of(job: Job) -> type[Task]:
    """The task for a job's function.name."""
    return _BY_NAME.get(job.function.name, FunctionTask)
