"""The overlap operator, and solving with it."""
