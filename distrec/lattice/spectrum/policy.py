"""The choices in a search for modes that affect only its cost. The residuals are measured at its end."""

# Room in the overlap operator's basis beyond the wanted vectors. It also limits the zero modes.
SPARE_VECTORS = 60


def kernel_vectors(count: int) -> int:
    return 2 * count + 24


def vectors_needed(of: str, count: int) -> int:
    """The basis, for the overlap operator the modes of both chiralities, and the result in the user's order."""
    return count + (kernel_vectors(count) if of == "kernel" else SPARE_VECTORS + 3 * count + 8)


def filter_tolerance(rtol: float) -> float:
    """For a residual of the filter, from which one of Q within rtol is likely to follow."""
    return max(rtol / 100, 1e-14)


def counts_to_try(count: int, *, hermitian: bool) -> range:
    """With a complex spectrum, a mode of a larger modulus may dominate over a wanted one. So more are sought."""
    return range(count if hermitian else count + count // 4 + 2, kernel_vectors(count) - 7, count // 4 + 4)
