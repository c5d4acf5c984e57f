"""Approximate inverses of the overlap operator, for flexible GMRES.

The simple one is a rough inverse M of the Wilson operator. The better one solves D~ M y = v by recycled GMRES, where
D~ is the overlap operator with a rough sign function. All of that is in single precision where the settings allow it.
No error here can reach a result, since the outer solver measures its residual with an accurate sign function.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.operator import Derived
from distrec.krylov.bases.krylov_schur import leftmost_eigenvalue
from distrec.krylov.deflation.modes import Modes, find_modes
from distrec.krylov.deflation.sign import RoughSign
from distrec.krylov.linear.gcrodr import GcroDr
from distrec.krylov.policy.deflation import plan_search
from distrec.krylov.snapshot import Part
from distrec.lattice.dirac.matrix import DiracMatrix
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.overlap import policy
from distrec.lattice.overlap.operator import OverlapOperator
from distrec.lattice.overlap.wilson_inverse import WilsonInverse


class Preconditioner:
    """For one Wilson operator and one rho. All methods are collective.

    Parameters
    ----------
    stored : dict
        What `export` returned, for any values of rho.
    sibling : Preconditioner, optional
        One for the same Q, whose modes and critical mass this one shares.

    Attributes
    ----------
    mass : float or None
        That of the Wilson operator in M.
    cycle : int
        The steps after which the outer solver has to restart.
    revision : int
        Counts the changes of what `export` returns.
    """

    def __init__(
        self, overlap: OverlapOperator, Q: WilsonOperator, stored: dict[str, Part], sibling: "Preconditioner | None"
    ) -> None:
        settings, self._rho, self.identity, self.revision = overlap.settings, overlap.rho, Q.identity, 0
        workspace = overlap.sign.workspace
        self._outer = workspace.prepare(Q, Q.dtype, overlap.sign.recycler.held_bytes).outer
        self._Q = work = (Q.compiled().single() if workspace.allows_single else None) or Q.compiled()
        self._delta: float | None = sibling._delta if sibling else None
        self.mass = self._choose_mass(settings.preconditioner)
        D = None if self.mass is None else work.at_mass(self.mass, "D")
        self._wilson = WilsonInverse(D, policy.WILSON_RTOL, policy.WILSON_DEGREE) if D else None
        self._roughness = policy.Roughness.for_mass(self._rho, hermitian=Q.hermitian)
        self._rough: GcroDr | None = None
        self._modes: Modes | None = sibling._modes if sibling else None
        if settings.relax and not sibling:
            self._modes = self._find_modes(overlap, Q, stored)
        self._sizes = policy.share_memory(self._outer, len(self._modes or ()), single=work.dtype == np.complex64)
        same_system = self._name in stored and stored[self._name].facts["system"] == self._system
        if same_system:
            self._roughness = policy.Roughness(**stored[self._name].facts["roughness"])
        self._make_rough_solver(recycles=settings.most_recycled > 0)
        if same_system and self._rough:
            self._rough.resume(*np.split(self._narrowed(stored[self._name].vectors), 2))

    @property
    def is_rough(self) -> bool:
        """Whether it solves with a rough sign function. If not, it is M alone."""
        return self._rough is not None

    @property
    def cycle(self) -> int:
        return self._sizes.accurate_cycle if self._rough else self._outer

    def apply(self, v: Array, needed: float, max_steps: int, note: Callable[[float], None]) -> tuple[Array, float]:
        """z ~ D^-1 v, and its relative residual in the rough system. `note` gets that after each rough step.

        `needed` is the factor by which the outer solver's residual still has to fall.
        """
        (y,), z, residual = self._narrowed([v]), aligned_empty(v.shape), math.inf
        if self._rough:
            y, residual = self._rough.solve(y, self._roughness.inner_rtol(needed), max_steps, note)
            self.revision += 1
        if self._wilson:
            self._wilson.apply(y, y := aligned_empty(y.shape, y.dtype))
        self._Q.widen(y, z)
        return z, residual

    def review(self, rough_residual: float, true_residual: float) -> None:
        """Compare the residuals of the last z, and tighten the rough sign function if it is in the way."""
        if self._rough and self._roughness.tightens(rough_residual, true_residual):
            self._make_rough_solver(recycles=self._recycles)

    def export(self) -> dict[str, Part]:
        if not (self._modes and self._rough):
            return {}
        facts = {"system": self._system, "roughness": asdict(self._roughness)}
        return {
            "rough modes": Part(self._modes.description(), list(self._modes.vectors), self._widened),
            self._name: Part(facts, [vector for block in self._rough.space for vector in block], self._widened),
        }

    @property
    def _name(self) -> str:
        return f"rough solver, rho {self._rho!r}"

    @property
    def _system(self) -> list[object]:
        """What the rough system depends on, beside Q, rho, the modes and the roughness."""
        polynomial = self._wilson and (self._wilson.polynomial.degree, self._wilson.even_odd)
        return [self.mass and round(self.mass, 4), list(polynomial or ())]

    def _choose_mass(self, choice: float | str) -> float | None:
        if isinstance(choice, str) and choice == "auto":
            if self._delta is None:
                self._delta = leftmost_eigenvalue(self._Q.at_mass(0, "D"), rtol=2e-2, rivals=0).real
            return policy.wilson_mass(self._Q.mass, self._delta, self._rho)
        return None if isinstance(choice, str) else choice

    def _find_modes(self, overlap: OverlapOperator, Q: WilsonOperator, stored: dict[str, Part]) -> Modes | None:
        """Accurate ones if the accurate sign function can use them too. Or else rough ones, which become its U."""
        sign = overlap.sign
        if "rough modes" in stored:
            return Modes.described(self._narrowed(stored["rough modes"].vectors), stored["rough modes"].facts)
        if accurate := sign.low_modes(Q, overlap.settings.rtol / 100):
            return replace(accurate, vectors=self._narrowed(list(accurate.vectors)))
        sign.recycler.export()  # so that no update of U waits for the basis, whose storage the search borrows
        storage = sign.workspace.basis.view(self._Q.dtype).reshape(-1, Q.size)
        if not (search := plan_search(Q.global_size, len(storage) // 2, policy.MODE_TOLERANCE)):
            return None
        modes = find_modes(self._Q, search, storage)
        modes = replace(modes, vectors=modes.vectors.copy())
        if (k := sign.workspace.allowance.recycled) and not sign.recycler.has_U:
            lowest = modes.lowest(Q.comm, k)
            U = aligned_empty(lowest.shape)
            for mode, u in zip(lowest, U, strict=True):
                self._Q.widen(mode, u)
            sign.recycler.give(U)
        return modes

    def _make_rough_solver(self, *, recycles: bool) -> None:
        """With the cheapest rough sign function that has the wanted error, or none if all are too costly."""
        self._rough, self._recycles, best, most = None, recycles, None, policy.MOST_ROUGH_STEPS
        for factor in policy.LOWER_ENDS if self._modes else ():
            assert self._modes
            interval = self._modes.interval
            interval = replace(interval, low=min(factor * interval.low, interval.top / 2))
            if N := RoughSign.steps_needed(self._Q, self._modes, interval, self._roughness.error, most):
                best, most = RoughSign(self._Q, self._modes, interval, N), N - 1
            if best and (not N or self._Q.hermitian):
                break
        if best:
            system = _RoughSystem(self._Q, self._rho, best, self._wilson)
            self._rough = GcroDr(system, self._sizes.recycled * recycles, self._sizes.rough_cycle)

    def _narrowed(self, vectors: list[Array]) -> Array:
        block = aligned_empty((len(vectors), self._Q.size), self._Q.dtype)
        for vector, row in zip(vectors, block, strict=True):
            self._Q.narrow(vector, row)
        return block

    def _widened(self, vector: Array) -> Array:
        self._Q.widen(vector, out := aligned_empty(vector.shape))
        return out


class _RoughSystem(Derived):
    """D~ M"""

    def __init__(self, Q: DiracMatrix, rho: float, sign: RoughSign, wilson: WilsonInverse | None) -> None:
        super().__init__(Q, 2 * sign.N * Q.cost)
        self._Q, self._rho, self._sign, self._wilson = Q, rho, sign, wilson

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        assert (alpha, y) == (1, None)
        if self._wilson:
            self._wilson.apply(x, x := self.scratch(1, x)[0])
        self._sign.apply(x, out)
        self._Q.times_gamma5(out)
        out *= self._rho
        out += x
