"""Recycled FOM for one problem, from b to the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from distrec.arrays import Array
from distrec.errors import CollectiveError
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.policy.choice import Policy
from distrec.krylov.policy.records import Outcome, Problem, Use
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.result import Result
from distrec.krylov.rfom.error_estimate import Approximation
from distrec.krylov.rfom.process import Process
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.stopping import StoppingTest
from distrec.krylov.workspace import Workspace


@dataclass(frozen=True)
class Shared:
    """What the problems of a sequence have in common."""

    settings: Settings
    policy: Policy
    recycler: Recycler
    workspace: Workspace


class TooRough(CollectiveError):
    """The steps in single precision have kept a result from its tolerance, so it has to be computed again."""


def recycled_fom(
    shared: Shared,
    transform: Transform,
    b: Array,
    budget: ErrorBudget,
    *,
    last: bool,
    witness: Callable[[Approximation], None] | None = None,
) -> Result:
    """f(A) b for |b| = 1, as after(W g(W* B W) W* before(b)) with an orthonormal basis W of U + K_j. Collective.

    `transform` has the matrix B and the function g, on which Krylov methods converge faster than on A and f.
    `last` says that no further problem will have this matrix. `witness` gets the accepted approximation while its
    basis is still there.
    """
    settings, policy, recycler = shared.settings, shared.policy, shared.recycler

    # Transform b, and fetch U with C = B U.
    start, length = transform.start(b)
    problem = _describe(transform, budget, shared.workspace, last)
    use = policy.recycling.use(problem, given=recycler.has_given) if settings.recycles else Use.DROP
    space = recycler.space_for(transform.B, start.dtype, use)

    schedule = policy.recycling.schedule(problem, len(space) if space else 0)
    process = Process(transform, start, shared.workspace.basis, space, schedule, settings, shared.workspace.allowance)
    test = StoppingTest(transform, process, settings, budget)
    while not test.finished:
        # Take an Arnoldi step. Once the basis is full, this is a step of Lanczos or a cycle of a restart.
        process.step()

        # Project on U + K_j, and test the approximation.
        if process.recycled_test_is_due:
            test.judge(process.project_with_U(test.tolerance))

        # K_j alone is tested too, so that a useless U never costs steps.
        if not test.finished and process.plain_test_is_due(test.tolerance):
            plain = process.project(test.tolerance, test.cycle_tolerance)
            test.judge(plain, last_chance=process.exhausted or plain.hopeless(test.tolerance))
    if process.finish() and test.missed_by_rounding:
        raise TooRough
    result = test.result(length)
    if witness:
        witness(test.accepted)

    # Update U, if the policy wants that: the next problem gets the k Ritz vectors that matter most to g.
    outcome = Outcome(result.steps, result.restarts, test.tolerance, result.degree, result.recycled, recycler.held)
    recycler.update(test.accepted.projection, transform.g, policy.review(problem, schedule, outcome))
    return result


def _describe(transform: Transform, budget: ErrorBudget, workspace: Workspace, last: bool) -> Problem:
    B = transform.B
    return Problem(
        rows=B.global_size,
        entry_bytes=B.dtype.itemsize,
        cost=B.cost,
        hermitian=B.hermitian,
        singular=transform.g.has_singularity,
        tolerance=budget.goal,
        most_recycled=workspace.allowance.recycled,
        single_error=transform.single_error.value if transform.single_error else math.inf,
        last=last,
    )
