"""The report's plots of correlators, effective masses and spectra."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from distrec.arrays import Array
from distrec.job.results import correlator, mesons
from distrec.job.stored.directory import Row
from distrec.lattice.dirac.parameters import spell_mu
from distrec.lattice.quarks.accuracy import LIMIT
from distrec.lattice.quarks.propagator import CHANNELS

_CROSSES = f" At the red crosses, the error of the solver may exceed {LIMIT:.0%} of the correlator."


def of(rows: Sequence[Row]) -> Iterator[tuple[str, Callable[[Any], None]]]:
    """The captions of those that a job's lines allow, each with a function that draws it on some axes."""
    by_mu: dict[complex, list[Row]] = {}
    for row in rows:
        # Lines from releases have no mu. They come from jobs with a single one, which any later line has.
        re, im = row.get("mu") or rows[-1].get("mu") or (0, 0)
        by_mu.setdefault(complex(re, im), []).append(row)
    for mu, lines in by_mu.items():
        for caption, draw in _at_one_mu(lines):
            yield f"At mu = {spell_mu(mu)}. " * (len(by_mu) > 1) + caption, draw


def _at_one_mu(rows: Sequence[Row]) -> Iterator[tuple[str, Callable[[Any], None]]]:
    if (C := correlator.correlators(rows)).size:
        doubtful = np.array([np.broadcast_to(error, C.shape[1]) > LIMIT for error in correlator.relative_errors(rows)])
        yield "The pion correlator." + _CROSSES * bool(doubtful.any()), partial(_each_field, C, doubtful)
    for channel in CHANNELS:
        if by_mass := mesons.ensemble(rows, channel):
            fields = len(next(iter(by_mass.values())))
            sample = (
                "on one converged field" if fields == 1 else f"over {fields} converged fields, with jackknife errors"
            )
            errors = mesons.solver_errors(rows)
            marks = {m: errors[m].mean(axis=0) > LIMIT * np.abs(C.mean(axis=0)) for m, C in by_mass.items()}
            sample += "." + _CROSSES * any(mark.any() for mark in marks.values())
            yield f"The modulus of the {channel} correlator, {sample}", partial(_means, by_mass, marks, np.abs, 0)
            if channel in ("pion", "vector"):
                wider = {m: (mark | np.roll(mark, 1) | np.roll(mark, -1))[1:] for m, mark in marks.items()}
                draw = partial(_means, by_mass, wider, mesons.effective_mass, 1)
                yield f"The effective {channel} mass, {sample}", draw
    if found := [row for row in rows if row.get("eigenvalues")]:
        yield "The lowest eigenvalues, with a colour for each field.", partial(_spectrum, found)


def _each_field(C: Array, doubtful: Array, axes: Any) -> None:
    axes.semilogy(C.T, "o-", color="C0", markersize=4, alpha=max(0.2, len(C) ** -0.5))
    _cross_out(axes, np.nonzero(doubtful)[1], C[doubtful])
    _against_time(axes, "C(t)")


def _cross_out(axes: Any, times: Array, values: Array) -> None:
    axes.plot(times, values, "x", color="#b00020", markersize=8, zorder=5)


def _means(
    by_mass: dict[float, Array],
    doubtful: dict[float, Array],
    statistic: Callable[[Array], Array],
    first_time: int,
    axes: Any,
) -> None:
    for mass, samples in by_mass.items():
        values, errors = mesons.jackknife(samples, statistic)
        times = first_time + np.arange(len(values))
        values = np.where(np.isnan(errors) & (len(samples) > 1), np.nan, values)  # no point without its error
        axes.errorbar(times, values, np.nan_to_num(errors), fmt="o-", markersize=4, capsize=2, label=f"m = {mass:g}")
        _cross_out(axes, times[doubtful[mass]], values[doubtful[mass]])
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
