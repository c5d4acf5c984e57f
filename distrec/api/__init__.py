"""The Python interface: any kind of matrix and vector in, the same kind out."""
