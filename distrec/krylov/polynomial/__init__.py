"""The preconditioning polynomial, and the guard that keeps it on f's principal branch."""

from distrec.krylov.polynomial.guard import safe_polynomial
from distrec.krylov.polynomial.interpolant import Polynomial
