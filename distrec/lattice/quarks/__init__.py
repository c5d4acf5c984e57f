"""Quark sources, propagators and mesons."""
