"""Gauge fields, their files, and the Wilson-Dirac operator."""
