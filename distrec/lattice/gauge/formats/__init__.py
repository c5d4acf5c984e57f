"""Gauge-file formats. Each module turns a file's header into a `Description`; `lattice.load` does the rest."""
