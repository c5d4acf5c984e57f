"""The preconditioning polynomial, and the guard that keeps it on f's principal branch."""
