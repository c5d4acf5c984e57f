"""Gauge fields: their files, their checks, and making new ones."""
