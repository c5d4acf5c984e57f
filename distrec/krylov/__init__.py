"""f(A)b by recycled FOM, for any operator on local arrays.

Equation and algorithm numbers refer to L. Burke, A. Frommer, G. Ramirez-Hidalgo and K. M. Soodhalter,
"Krylov subspace recycling for matrix functions", arXiv:2209.14163.
"""
