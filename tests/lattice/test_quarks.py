import functools
import re
import struct
import zlib

import numpy as np
import pytest
from support import GAMMA, GAMMA5, SMALL, gaussian, global_error, grids, links, small_sign, times_gamma5

from distrec import InputError, MeasurementWarning, Overlap, WilsonOperator, read_gauge, sources

pytestmark = pytest.mark.mpi

SHAPE, MASSES, SITE, M = (*SMALL[::-1], 4, 3), (0.3, 0.05, 1.0), (1, 2, 0, 3), 1.4


def kernel(mu=0.3, grid=None, U=None):
    return WilsonOperator(read_gauge(links(SMALL) if U is None else U, grid=grid), mass=-M, mu=mu)


def dense_D(m, mu=0.3):
    return (M + m / 2) * np.eye(len(small_sign())) + (M - m / 2) * times_gamma5(small_sign(mu))


@functools.cache
def all_to_all(m, mu=0.3):
    return (np.linalg.inv(dense_D(m, mu)) - np.eye(len(small_sign())) / (2 * M)) / (1 - m / (2 * M))


def dense_propagator(m, mu=0.3):
    """From SITE, with the axes of a Propagator."""
    return all_to_all(m, mu).reshape(SHAPE * 2)[:, :, :, :, :, :, *SITE[::-1]].swapaxes(-2, -3)


def quark_loop(m, G):
    """Wick's Tr[G S(x, 0) G* S(0, x)] on each time slice. The way back is computed, and not taken from a symmetry."""
    S, G = all_to_all(m, 0).reshape(*SHAPE[:4], 12, *SHAPE[:4], 12), np.kron(G, np.eye(3))
    loop = np.zeros(SMALL[3])
    for x in np.ndindex(SHAPE[:4]):
        loop[x[0]] += np.trace(G @ S[x][:, *SITE[::-1]] @ G.conj().T @ S[SITE[::-1]][:, *x]).real
    return loop


def test_each_mass_is_applied_and_solved(comm):
    Q, b, overlap = kernel(), gaussian(SHAPE), Overlap(masses=MASSES, rtol=1e-9)
    here = Q.block.slices
    products, solutions = overlap.apply(Q, b[here]), overlap.solve(Q, b[here])
    assert products.converged
    assert solutions.converged
    assert solutions.x.shape == (3, *Q.shape)
    for m, product, x in zip(MASSES, products.x, solutions.x, strict=True):
        assert global_error(comm, product, (dense_D(m) @ b.ravel()).reshape(SHAPE)[here]) < 1e-9
        whole = np.zeros(SHAPE, complex)
        whole[here] = x
        assert np.linalg.norm(dense_D(m) @ comm.sum(whole).ravel() - b.ravel()) <= 1e-9 * np.linalg.norm(b)
    Q.close()


def test_nearly_equal_masses_are_still_checked(comm):
    Q, b, masses = kernel(), gaussian(SHAPE), 0.2 + 1e-12 * np.arange(3)
    result = Overlap(masses=masses, rtol=1e-9).solve(Q, b[Q.block.slices])
    exact = np.linalg.solve(dense_D(0.2), b.ravel()).reshape(SHAPE)[Q.block.slices]
    assert result.converged
    assert max(global_error(comm, x, exact) for x in result.x) < 2e-8
    Q.close()


def test_mesons_and_the_ward_identity(comm):
    Q = kernel(mu=0)
    for S in Overlap(masses=MASSES[:2], rtol=1e-10).propagators(Q, site=SITE):
        exact, mesons = dense_propagator(S.mass, 0), S.mesons()
        assert global_error(comm, S.S, exact[Q.block.slices]) < 1e-8
        channels = {"pion": [GAMMA5], "axial": [GAMMA[3] @ GAMMA5], "vector": GAMMA[:3], "scalar": [np.eye(4)]}
        for name, Gs in channels.items():
            expected = np.mean([quark_loop(S.mass, G) for G in Gs], axis=0)
            assert mesons[name] == pytest.approx(np.roll(expected, -SITE[3]), abs=1e-8)
        at_source = comm.sum(sum(np.vdot(b, S.column(i)) for i, b in enumerate(sources(Q, "point", site=SITE))))
        assert S.mass * mesons["pion"].sum() == pytest.approx(at_source.real, rel=1e-8)
    Q.close()


def test_free_propagator_is_that_of_momentum_space(comm):
    Q, m = kernel(U=links(SMALL, 0)), 0.1
    (S,) = Overlap(masses=m, subtract_contact=False).propagators(Q, "wall", t=0)
    exact, T = np.zeros((SMALL[3], 4, 4), complex), SMALL[3]
    for p in (2 * np.arange(T) + 1) * np.pi / T:
        mass, sine = 1 - M - np.cos(p - 0.3j), np.sin(p - 0.3j)
        D = M + m / 2 + 0j
        D = D * np.eye(4) + (M - m / 2) * (mass * np.eye(4) + 1j * sine * GAMMA[3]) / np.sqrt(mass**2 + sine**2)
        exact += np.exp(1j * p * np.arange(T))[:, None, None] * np.linalg.inv(D) / T
    assert np.abs(S.S - np.multiply.outer(exact, np.eye(3))[Q.block.slices[0], None, None, None]).max() < 1e-8
    Q.close()


def test_sources_are_the_same_in_every_split(comm):
    U, point = links(SMALL), np.zeros(SHAPE, complex)
    point[*SITE[::-1], 2, 1] = 1
    wall, smooth = np.zeros(SHAPE), point
    wall[2, ..., 2, 1] = 1
    for _ in range(4):
        hops = sum(
            np.roll(smooth, -1, 3 - mu) @ U[..., mu, :, :].swapaxes(-1, -2)
            + np.roll(smooth @ U[..., mu, :, :].conj(), 1, 3 - mu)
            for mu in range(3)
        )
        smooth = smooth + 1.5**2 / 16 * (hops - 6 * smooth)
    noises = []
    for grid in grids(comm, SMALL):
        Q = kernel(grid=grid)
        here = Q.block.slices
        assert np.array_equal(sources(Q, "point", site=SITE)[7], point[here])
        assert np.array_equal(sources(Q, "wall", t=2)[7], wall[here])
        assert np.allclose(sources(Q, "gaussian", site=SITE, width=1.5, steps=4)[7], smooth[here], rtol=0, atol=1e-15)
        noises.append(np.zeros((3, *SHAPE), complex))
        noises[-1][:, *here] = [*sources(Q, "z2", count=2, seed=3), *sources(Q, "z2", seed=3, t=1)]
        Q.close()
    first, second, diluted = noise = comm.sum(noises[0])
    assert all(np.array_equal(comm.sum(other), noise) for other in noises)
    assert set(first.ravel()) == {1, -1}
    assert max(abs(first.mean()), abs((first * second).mean())) < 0.15
    assert np.array_equal(diluted, first * (np.arange(4) == 1).reshape(4, 1, 1, 1, 1, 1))


def test_the_usual_gaussian_source_of_chroma_comes_with_a_warning():
    Q = kernel(U=links((4, 4, 4, 2), 0))
    with pytest.warns(MeasurementWarning, match="up to 5.4 times. 12 steps"):
        b = sources(Q, "gaussian", width=2, steps=5)[0]
    laplacian = sum(np.meshgrid(*[2 * np.cos(np.pi / 2 * np.arange(4)) - 2] * 3))
    exact = np.multiply.outer([1, 0], np.fft.ifftn((1 + laplacian / 5) ** 5))
    assert np.allclose(b[..., 0, 0], exact[Q.block.slices])
    Q.close()


def lime_records(data):
    while data:
        magic, _, _, length, name = struct.unpack_from(">IHHQ128s", data)
        assert magic == 0x456789AB
        yield name.rstrip(b"\0").decode(), data[144 : 144 + length]
        data = data[144 + length + -length % 8 :]


def test_files_hold_the_propagator_in_the_basis_of_degrand_and_rossi(comm, folder):
    Q = kernel()
    (S,) = Overlap(masses=[0.3]).propagators(Q, site=SITE)
    S.save(folder / "S.npy")
    S.save(folder / "S.lime")
    Q.close()
    sigma = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    stored, exact = np.load(folder / "S.npy"), dense_propagator(0.3)
    for ours, corner in zip(GAMMA, [1j * sigma[0], -1j * sigma[1], 1j * sigma[2], np.eye(2)], strict=True):
        theirs = np.block([[0 * corner, corner], [corner.conj().T, 0 * corner]])
        assert np.allclose(np.einsum("st,...tsab", theirs, stored), np.einsum("st,...tsab", ours, exact), atol=1e-8)

    records = dict(lime_records((folder / "S.lime").read_bytes()))
    kinds = ["private-file-xml", "file-xml", "private-record-xml", "record-xml", "binary-data", "checksum"]
    assert list(records) == [f"scidac-{kind}" for kind in kinds]
    assert records["scidac-binary-data"] == stored.astype(">c16").tobytes()
    assert b"<dims>2 3 2 4</dims>" in records["scidac-private-file-xml"]
    assert b"<typesize>2304</typesize><datacount>1<" in records["scidac-private-record-xml"]
    for name, modulus in (("suma", 29), ("sumb", 31)):
        total = 0
        for i, site in enumerate(stored.astype(">c16").reshape(-1, 144)):
            total ^= (zlib.crc32(site) << i % modulus | zlib.crc32(site) >> 32 - i % modulus) % 2**32
        assert int(re.search(rf"<{name}>(\w+)", records["scidac-checksum"].decode())[1], 16) == total


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda Q: Overlap(0.9, masses=[0.1]), "not both"),
        (lambda Q: Overlap(masses=[0.1, 0.1]), "each mass once"),
        (lambda Q: Overlap(masses=[0.1, 0]), "above 0"),
        (lambda Q: Overlap(masses=[2.8]).solve(Q, np.ones(Q.shape)), "between 0 and 2 M = 2.8"),
        (lambda Q: Overlap(masses=[0.1]).propagators(Q, "z2"), "all 12 sources"),
        (lambda Q: sources(Q, "wall", t=4), "outside the 2x3x2x4 lattice"),
        (lambda Q: sources(Q, "gaussian", width=4, steps=5), "48 give a smooth"),
    ],
)
def test_bad_values_are_named(call, cause):
    Q = kernel()
    with pytest.raises(InputError, match=cause):
        call(Q)
    Q.close()
