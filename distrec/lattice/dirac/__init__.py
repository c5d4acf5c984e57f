"""The Wilson-Dirac operator: its formula, its compiled stencil, and the checks of one against the other."""
