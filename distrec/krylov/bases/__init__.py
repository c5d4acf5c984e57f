"""Bases of Krylov spaces, by Arnoldi and Lanczos, and the eigenpairs that they give."""
