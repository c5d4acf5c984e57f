"""The choices in a search for modes that affect only its cost. The residuals are measured at its end."""

from distrec.krylov.deflation import complete_basis

# Room in the overlap operator's basis beyond the wanted vectors. It also limits the zero modes.
SPARE_VECTORS = 60


def vectors_needed(of: str, count: int) -> int:
    """The least basis, for the overlap operator the modes of both chiralities, and the result in the user's order."""
    return count + (complete_basis(count) if of == "kernel" else SPARE_VECTORS + 3 * count + 8)


def likely_signs(count: int) -> int:
    """Those in a search for so many modes of the overlap operator."""
    return 10 * count + 4 * SPARE_VECTORS
