"""Recycled FOM for one problem, from b to the result."""

from dataclasses import dataclass

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.functions.base import Function
from distrec.krylov.functions.named import Sign
from distrec.krylov.policy.choice import Policy
from distrec.krylov.policy.records import Outcome, Problem, Test, Use
from distrec.krylov.polynomial.interpolant import Polynomial
from distrec.krylov.polynomial.transform import Transform, transform
from distrec.krylov.result import Result
from distrec.krylov.rfom.error_estimate import Approximation
from distrec.krylov.rfom.process import Process
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.stopping import StoppingTest
from distrec.krylov.workspace import Workspace


@dataclass(frozen=True)
class Sequence:
    """What the problems of a sequence share."""

    f: Function | Sign
    settings: Settings
    policy: Policy
    recycler: Recycler
    workspace: Workspace


def recycled_fom(sequence: Sequence, A: Operator, q: Polynomial | None, b: Array, budget: ErrorBudget) -> Result:
    """f(A) b for |b| = 1, with the preconditioning polynomial q. Collective."""
    settings, policy, recycler = sequence.settings, sequence.policy.recycling, sequence.recycler

    # Transform: f(A) b = after(g(B) before(b)), for a B on which Krylov methods converge fast.
    problem = transform(sequence.f, A, q, as_in_paper=settings.steps is not None)
    start, length = problem.start(b)

    facts = _facts(problem, budget, sequence.workspace)
    use = policy.use(facts, given=recycler.has_given) if settings.recycles else Use.DROP
    space = recycler.space_for(problem.B, start.dtype, use)
    schedule = policy.schedule(facts, len(space or ()))
    process = Process(problem, start, sequence.workspace.storage, space, schedule, settings.most_steps)
    test = StoppingTest(problem, process, settings, budget)

    while not test.passed:
        # Take an Arnoldi step. If a projection on U is due, V*U and V*C travel with its first global sum.
        with_U = process.step()

        # Project on U + K_j, and test. K_j alone is tested too, whenever its residual says that it might do.
        if with_U:
            recycled = process.project_with_U()
            schedule.note_recycled(_summary(recycled, process, test))
            test.judge(recycled)
        if not test.passed and process.plain_test_is_due(test.budget.krylov):
            plain = process.project(test.budget.cycle)
            schedule.note_plain(_summary(plain, process, test))
            test.judge(plain, last_chance=process.exhausted or plain.hopeless(test.budget.krylov))

    # Update U: it becomes the k Ritz vectors of this projection that matter most to g.
    result = test.result(length, q)
    outcome = Outcome(result.steps, result.restarts, test.budget.krylov, result.degree, result.recycled, recycler.held)
    sequence.policy.degree.review(outcome)
    recycler.update(test.projection, problem.g, policy.review(facts, schedule, outcome))
    return result


def _facts(problem: Transform, budget: ErrorBudget, workspace: Workspace) -> Problem:
    B, g = problem.B, problem.g
    return Problem(
        rows=B.global_size,
        entry_bytes=B.dtype.itemsize,
        cost=B.cost,
        hermitian=B.hermitian,
        singular=g.has_singularity,
        tolerance=budget.goal,
        most_recycled=workspace.allowance.recycled,
    )


def _summary(approximation: Approximation, process: Process, test: StoppingTest) -> Test:
    errors = approximation.truncation, approximation.rounding, approximation.drift
    return Test(process.steps, test.budget.krylov, *errors, process.residual)
