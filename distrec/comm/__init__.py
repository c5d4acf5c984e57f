"""All that crosses ranks: reductions, halos, PETSc objects, parallel files and collective failure.

Only this package imports mpi4py and petsc4py, and only when it needs them.
"""
