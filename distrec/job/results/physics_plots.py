"""The report's plots of correlators, effective masses and spectra."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from distrec.arrays import Array
from distrec.job.results import correlator, mesons
from distrec.job.stored.directory import Row
from distrec.lattice.quarks.propagator import CHANNELS


def of(rows: Sequence[Row]) -> Iterator[tuple[str, Callable[[Any], None]]]:
    """The captions of those that a job's lines allow, each with a function that draws it on some axes."""
    if (C := correlator.correlators(rows)).size:
        yield "The pion correlator.", partial(_each_field, C)
    for channel in CHANNELS:
        if by_mass := mesons.ensemble(rows, channel):
            fields = len(next(iter(by_mass.values())))
            sample = (
                "on one converged field" if fields == 1 else f"over {fields} converged fields, with jackknife errors"
            )
            yield f"The modulus of the {channel} correlator, {sample}.", partial(_means, by_mass, np.abs, 0)
            if channel in ("pion", "vector"):
                yield f"The effective {channel} mass, {sample}.", partial(_means, by_mass, mesons.effective_mass, 1)
    if found := [row for row in rows if row.get("eigenvalues")]:
        yield "The lowest eigenvalues, with a colour for each field.", partial(_spectrum, found)


def _each_field(C: Array, axes: Any) -> None:
    axes.semilogy(C.T, "o-", color="C0", markersize=4, alpha=max(0.2, len(C) ** -0.5))
    _against_time(axes, "C(t)")


def _means(by_mass: dict[float, Array], statistic: Callable[[Array], Array], first_time: int, axes: Any) -> None:
    for mass, samples in by_mass.items():
        values, errors = mesons.jackknife(samples, statistic)
        times = first_time + np.arange(len(values))
        values = np.where(np.isnan(errors) & (len(samples) > 1), np.nan, values)  # no point without its error
        axes.errorbar(times, values, np.nan_to_num(errors), fmt="o-", markersize=4, capsize=2, label=f"m = {mass:g}")
    axes.set_yscale("linear" if first_time else "log")
    axes.legend(frameon=False)
    _against_time(axes, "effective mass" if first_time else "|C(t)|")


def _against_time(axes: Any, label: str) -> None:
    axes.set(xlabel="t", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _spectrum(rows: Sequence[Row], axes: Any) -> None:
    for row in rows:
        axes.scatter(*np.transpose(row["eigenvalues"]), s=20, marker="o" if row["converged"] else "x", alpha=0.7)
    axes.set(xlabel="real part", ylabel="imaginary part")
