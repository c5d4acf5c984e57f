"""The policy that a solver gets for its settings."""

from dataclasses import dataclass, field

from distrec.krylov.policy.deflation import DeflationPolicy
from distrec.krylov.policy.degree import DegreePolicy
from distrec.krylov.policy.records import Outcome, Problem, Update, Use
from distrec.krylov.policy.recycling import RecyclingPolicy
from distrec.krylov.policy.schedule import AtTheEnd, Schedule
from distrec.krylov.settings import Settings


@dataclass(frozen=True)
class Policy:
    degree: DegreePolicy
    recycling: RecyclingPolicy
    deflation: DeflationPolicy = field(default_factory=DeflationPolicy)

    @classmethod
    def for_settings(cls, settings: Settings) -> "Policy":
        recycling = _AsInThePaper if settings.steps else RecyclingPolicy
        return cls(DegreePolicy(settings.forced_degree), recycling(settings))

    def matrix_changed(self, has_U: bool) -> bool:
        """Returns whether to keep U."""
        self.degree.matrix_changed()
        self.deflation.matrix_changed()
        return self.recycling.keeps_U_for_new_matrix(has_U)

    def review(self, problem: Problem, schedule: Schedule, outcome: Outcome) -> Update:
        """After a problem that rFOM solved."""
        self.degree.review(outcome)
        self.deflation.note_rfom(outcome.steps * (4 * outcome.degree + 2))
        return self.recycling.review(problem, schedule, outcome)


class _AsInThePaper(RecyclingPolicy):
    """With a fixed number of steps the result depends on U, so nothing is left to choose: U is always used."""

    def keeps_U_for_new_matrix(self, has_U: bool) -> bool:
        return True

    def use(self, problem: Problem, *, given: bool) -> Use:
        return Use.RECYCLE

    def schedule(self, problem: Problem, recycled: int) -> Schedule:
        return AtTheEnd(problem)

    def review(self, problem: Problem, schedule: Schedule, outcome: Outcome) -> Update:
        return Update(problem.most_recycled)
