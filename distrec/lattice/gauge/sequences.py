"""New gauge fields from a given one: repeated over a larger lattice, or slightly perturbed."""

from collections.abc import Sequence

import numpy as np

from distrec import noise
from distrec.arrays import Array
from distrec.comm.decomposition import Decomposition
from distrec.lattice.gauge.field import GaugeField
from distrec.lattice.gauge.su3 import dagger


def tiled(gauge: GaugeField, block: Decomposition) -> GaugeField:
    """The periodic continuation of a field to a larger lattice. Collective on the ranks of `block`.

    The field is either split over the same ranks, or whole on each.
    """
    period, comm = gauge.block.global_shape, gauge.block.comm

    def overlap(wanted: Sequence[slice], held: Sequence[slice]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The sites that one block takes from another, as indices into each."""
        images = [np.arange(w.start, w.stop) % n for w, n in zip(wanted, period, strict=True)]
        hits = [np.flatnonzero((h.start <= image) & (image < h.stop)) for image, h in zip(images, held, strict=True)]
        return np.ix_(*hits), np.ix_(*(image[hit] - h.start for image, hit, h in zip(images, hits, held, strict=True)))

    parts = [gauge.links[overlap(wanted, gauge.block.slices)[1]] for wanted in comm.gather(block.slices)]
    links = np.empty((*block.shape, 4, 3, 3), np.complex128)
    for held, part in zip(comm.gather(gauge.block.slices), comm.all_to_all(parts), strict=True):
        links[overlap(block.slices, held)[0]] = part
    return GaugeField(block, links)


def perturbed(gauge: GaugeField, delta: float, key: Sequence[int]) -> GaugeField:
    """Each link times exp(i delta H), for a traceless Hermitian Gaussian H with mean square norm 1."""
    links = np.empty_like(gauge.links)
    for new, old, sites in zip(links, gauge.links, gauge.block.site_numbers(), strict=True):
        X = noise.gaussian((noise.PERTURBATION, *key), sites, 36).reshape(old.shape)
        values, vectors = np.linalg.eigh((X + dagger(X)) / 4)
        phases = np.exp(1j * delta * (values - values.mean(axis=-1, keepdims=True)))
        new[...] = (vectors * phases[..., None, :]) @ dagger(vectors) @ old
    return GaugeField(gauge.block, links)
