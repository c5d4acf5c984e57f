"""Sequences of matrix-function actions f(A)b by Krylov subspace recycling."""

from distrec._version import __version__

__all__ = ["__version__"]
