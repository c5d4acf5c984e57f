"""The keywords of the public calls, for editors and type checkers. They are the keys of a job file."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from distrec.krylov.settings import Method


class SolverKeywords(TypedDict, total=False):
    """`RecycledFOM` describes each."""

    rtol: float
    recycle: int | Literal["auto"]
    method: Method
    extraction: Literal["ritz", "harmonic"]
    degree: int | Literal["auto"]
    precision: Literal["auto", "double"]
    steps: int | None
    max_steps: int
    max_basis: int | None
    memory: int | str | None
    nodes: int | None
    integral: Literal["auto", "stieltjes", "cauchy"]
    contour: Mapping[str, complex] | None
    scale: float | None


class OverlapKeywords(SolverKeywords, total=False):
    """`Overlap` describes the further ones."""

    preconditioner: float | Literal["auto", "none"]
    relax: bool
    max_outer: int


class SourceKeywords(TypedDict, total=False):
    """`sources` describes each."""

    count: int | None
    seed: int
    site: Sequence[int]
    t: int | None
    width: float | None
    steps: int | None
