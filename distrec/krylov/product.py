"""Polynomials in an operator, applied factor by factor."""

from collections.abc import Sequence
from typing import NamedTuple

from distrec.arrays import Array
from distrec.krylov.operator import Derived, Operator


class Stage(NamedTuple):
    """x_next = alpha A x + beta y, where y is x, or the vector before it if `back` is set."""

    A: Operator
    alpha: float = 1.0
    beta: float = 0.0
    back: bool = False


class Product(Derived):
    """Stages applied in turn. Each is one fused call of its operator, with no copy in between."""

    def __init__(self, base: Operator, stages: Sequence[Stage]) -> None:
        super().__init__(base, sum(stage.A.cost for stage in stages))
        self._stages = tuple(stages)

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        work, before, last = self.scratch(3, x), x, len(self._stages) - 1
        plain = alpha == 1 and y is None
        for i, stage in enumerate(self._stages):
            target = out if plain and i == last else work[i % 3]
            stage.A.apply(
                x, target, stage.alpha, stage.beta, (before if stage.back else x) if stage.beta else None
            )
            before, x = x, target
        if not plain:
            out[...] = alpha * x if y is None else alpha * x + beta * y
