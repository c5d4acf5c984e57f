"""How the tolerance of a product or a solve is shared out among its sign functions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NestedBudget:
    """For a task that has to reach `rtol`."""

    rtol: float

    @staticmethod
    def attainable(tolerance: float) -> float:
        """The nearest tolerance that makes sense for the function: rounding sets the lower end."""
        return min(max(tolerance, 2e-14), 0.3)

    @property
    def first_try(self) -> float:
        """For f in b + f(A) b, which leaves room for the sum to be somewhat shorter than its terms."""
        return 0.7 * self.rtol

    def second_try(self, shrinkage: float) -> float:
        """For the same f, once it is known that the sum is only this share of it."""
        return 0.5 * self.rtol * shrinkage

    def outer(self, residual: float) -> float:
        """For the outer solver's own residual, in a cycle that starts from this one and should gain on it."""
        return min(0.5 * self.attainable(self.rtol), 0.3 * residual)

    def product(self, weight: float) -> float:
        """For a product whose error reaches the true residual times `weight`.

        The shares add up to more than 1, as these errors are independent and far below their estimates.
        """
        return 0.8 * self.attainable(self.rtol) / weight

    @property
    def check(self) -> float:
        """For the product that gives the true residual. Its error counts in full."""
        return 0.15 * self.attainable(self.rtol)

    @property
    def derivative(self) -> float:
        """For that of the sign function, on a vector of length 1. Most of its error cancels in the density's sum."""
        return min(max(7 * self.rtol, 1e-9), 0.1)

    @property
    def derivative_limit(self) -> float:
        """The most with which a density counts as converged."""
        return max(10 * self.rtol, 1e-8)
