"""Sharing a rank's memory between the Krylov basis, the recycled space and an outer solver."""

from dataclasses import dataclass

from distrec.comm.memory import spell_bytes
from distrec.errors import InputError
from distrec.krylov.bases.lanczos import MOST_STEPS
from distrec.krylov.policy.schedule import LONGEST_CYCLE
from distrec.krylov.settings import Settings

# Vectors outside the basis and the recycled space: b, x, the fingerprint, and the polynomial's work space.
WORK_VECTORS = 12
# Beyond those, for a compiled operator: its links and work space in single precision, and a Chebyshev recurrence.
COMPILED_VECTORS = 6
_LONGEST_OUTER_CYCLE = 100
# An outer solver's own vectors and those of its preconditioner.
_OUTER_WORK_VECTORS = 16
# For each further system that it solves with the same right-hand side: the solution twice, its image, and work space.
_SYSTEM_VECTORS = 5
SMALLEST_BASIS = 6
# U gets memory only once the basis has this many vectors.
_USEFUL_BASIS = 40
# Bytes for small matrices and the buffers of BLAS.
RESERVE = 16 << 20


@dataclass(frozen=True)
class Allowance:
    """Vectors in the Krylov basis and in U, and steps in a cycle of the outer solver, for each of its systems."""

    basis: int
    recycled: int
    outer: int = 0


def outer_work_vectors(systems: int) -> int:
    return _OUTER_WORK_VECTORS + _SYSTEM_VECTORS * (systems - 1) if systems else 0


def fewest_vectors(settings: Settings, *, nested: int) -> int:
    """Those without which the solver cannot run. `nested` counts the linear systems of an outer solver."""
    if settings.steps:
        return WORK_VECTORS + settings.steps + 1 + 2 * settings.most_recycled
    basis = min(SMALLEST_BASIS, settings.max_basis or SMALLEST_BASIS)
    return WORK_VECTORS + basis + outer_work_vectors(nested) + nested * 2 * SMALLEST_BASIS


def allot(settings: Settings, room: float, vector_bytes: int, *, hermitian: bool, nested: int) -> Allowance:
    """What fits in `room` bytes. The basis comes first: a restart costs more than a smaller U."""
    vectors, fewest = int(room // max(vector_bytes, 1)), fewest_vectors(settings, nested=nested)
    if vectors < fewest:
        advice = "Lower steps or recycle, or use more ranks" if settings.steps else "Use more ranks"
        raise InputError(
            f"the problem does not fit in memory: a rank needs at least {spell_bytes(fewest * vector_bytes - room)} "
            f"more than its budget. {advice}, or raise `memory` in [solver] if the machine has it."
        )
    spare, k = vectors - WORK_VECTORS - outer_work_vectors(nested), settings.most_recycled
    if settings.steps:
        return Allowance(settings.steps + 1, k)
    outer = min(_LONGEST_OUTER_CYCLE, max(SMALLEST_BASIS, spare // (2 + 2 * nested))) if nested else 0
    spare -= 2 * outer * nested
    longest = MOST_STEPS if hermitian else LONGEST_CYCLE
    wanted = min(settings.max_basis or longest + 3, settings.max_steps + 3)
    k = min(k, max(spare - min(wanted, _USEFUL_BASIS), 0) // 2)
    return Allowance(min(wanted, spare - 2 * k), k, outer)
