"""Polynomials in an operator, applied factor by factor."""

from collections.abc import Sequence
from typing import NamedTuple

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Derived, Operator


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
        # Two work vectors are enough, as a stage may overwrite the vector that it adds. Fewer stay in cache.
        spare, other = self.scratch(2, x)
        before, last, plain = x, len(self._stages) - 1, alpha == 1 and y is None
        for i, (A, factor, shift, back) in enumerate(self._stages):
            target = out if plain and i == last else spare
            A.apply(x, target, factor, shift, (before if back else x) if shift else None)
            before, x, spare, other = x, target, other, spare
        if not plain:
            out[...] = alpha * x if y is None else alpha * x + beta * y
