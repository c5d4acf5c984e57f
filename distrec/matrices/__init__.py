"""General matrices: their files, the Laplacian, and adapters for NumPy, SciPy and PETSc."""
