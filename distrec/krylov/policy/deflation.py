"""Whether a sequence of sign(Q) b is long enough to repay finding the low modes of Q, and how to use them."""

import enum

from distrec.krylov.policy.search import Search

# Measured on thermalised fields: the applications of Q that finding one mode takes, with its orthogonalisation
# counted in them too; and what the modes then save of a problem, in that unit and for each of its applications.
_PRODUCTS_PER_MODE, _SAVING = 300, 0.25
_FAILURES = 2


def lower_ends(highest_mode: float, top: float) -> list[float]:
    """Those to try for the interval of a rough sign function. A spectrum far from the real axis needs a higher one."""
    return [min(factor * highest_mode, top / 2) for factor in (1, 2, 4, 8)]


class Stage(enum.Enum):
    WAITING = "rFOM solves the problems, and their cost is added up"
    DEFLATING = "the modes have been found"
    GIVEN_UP = "they failed too often, as when an eigenvalue is multiple"


class DeflationPolicy:
    """For one matrix at a time."""

    def __init__(self) -> None:
        self.matrix_changed()

    def matrix_changed(self) -> None:
        self.stage, self._done, self._latest, self._failures = Stage.WAITING, 0, 0, 0

    @property
    def may_search(self) -> bool:
        return self.stage is Stage.WAITING

    def pays(self, search: Search, remaining: int | None) -> bool:
        """Whether to search now, with so many problems to come. If that is not known, as many again are expected."""
        saved = _SAVING * self._latest * (self._done if remaining is None else remaining)
        return self.may_search and saved > _PRODUCTS_PER_MODE * search.count

    def note_rfom(self, products: int) -> None:
        """The applications of Q in the steps of a problem."""
        self._done, self._latest = self._done + 1, products

    def keeps_modes(self, *, converged: bool) -> bool:
        """After a problem that used them."""
        self._failures = 0 if converged else self._failures + 1
        self.stage = Stage.GIVEN_UP if self._failures >= _FAILURES else Stage.DEFLATING
        return self.stage is Stage.DEFLATING

    def note_found(self) -> None:
        self.stage = Stage.DEFLATING

    def export(self) -> list[int]:
        return [self._done, self._latest, self._failures]

    def resume(self, numbers: list[int] | None) -> None:
        """Go on from what `export` returned. Modes that are not at hand may be found again."""
        self._done, self._latest, self._failures = numbers or (0, 0, 0)
        self.stage = Stage.GIVEN_UP if self._failures >= _FAILURES else Stage.WAITING
