"""The functions f, and the integrals that define them."""
