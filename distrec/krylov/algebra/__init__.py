"""Operators, blocks of long vectors, and small dense matrices."""
