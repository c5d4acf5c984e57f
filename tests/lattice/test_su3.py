import numpy as np
import pytest
from support import gaussian

from distrec.errors import KernelWarning
from distrec.lattice.gauge import _su3, su3


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("right", [False, True])
def test_product_of_links_in_any_layout(left, right):
    U = gaussian((2, 3, 4, 3, 3))
    for a, b in (
        (U, U[::-1]),
        (U[:, :, 1], U[:, :, 2]),
        (U.swapaxes(-1, -2), U),
        (U[0, 0, 0], U[1, 1, 1]),
        (U[:0], U[:0]),
    ):
        exact = (su3.dagger(a) if left else a) @ (su3.dagger(b) if right else b)
        assert np.allclose(su3.times(a, b, dagger_a=left, dagger_b=right), exact, rtol=0, atol=1e-14)


def test_a_wrong_compiled_product_gives_way_to_numpy(monkeypatch):
    monkeypatch.setattr(_su3, "multiply", lambda a, b, out, *_: np.matmul(a, b, out=out))
    monkeypatch.setattr(su3, "compiled_product_is_sound", su3.compiled_product_is_sound.__wrapped__)
    a, b = gaussian((2, 4, 3, 3))
    with pytest.warns(KernelWarning, match="product of links"):
        assert np.array_equal(su3.times(a, b, dagger_b=True), a @ su3.dagger(b))


def test_unitary_part_at_any_condition():
    V, W = (np.linalg.qr(gaussian((40, 3, 3), seed))[0] for seed in (1, 2))
    values = np.geomspace(1, 1e-4, 40)[:, None] ** np.array([0, 0.3, 1])
    values[1], values[-1] = (2, 2, 1), (1, 1, 0)
    M, other = V * values[:, None] @ W, gaussian((40, 3, 3), 3)
    found = su3.unitary_part(2, M / 2 - other, 4, other / 2)
    assert np.abs(found - V @ W)[:-1].max() < 1e-11
    assert np.isnan(found[-1]).all()


def test_a_wrong_compiled_projection_gives_way_to_numpy(monkeypatch):
    monkeypatch.setattr(_su3, "project", lambda a, b, out, *_: np.copyto(out, a))
    monkeypatch.setattr(su3, "compiled_product_is_sound", su3.compiled_product_is_sound.__wrapped__)
    V = np.linalg.qr(gaussian((4, 3, 3)))[0]
    with pytest.warns(KernelWarning):
        assert np.allclose(su3.unitary_part(1, 3 * V, 1, V), V)


def _spoil_every_eighth(a, b, out, left, right, sound=_su3.multiply):
    sound(a, b, out, left, right)
    out[7::8, 1, 1] *= 1 + 1e-9 * left


def _spoil_a_remainder(a, b, out, left, right, sound=_su3.multiply):
    sound(a, b, out, left, right)
    out[-1] *= 1 + 1e-9 * (len(out) == 2)


def _never_decline(a, b, out, x, y, sound=_su3.project):
    sound(a, b, out, x, y)
    hard = np.isnan(out[:, 0, 0].real)
    left, _, right = np.linalg.svd(x * a[hard] + y * b[hard])
    out[hard] = 0.99 * left @ right


def _spoil_equal_values(a, b, out, x, y, sound=_su3.project):
    sound(a, b, out, x, y)
    out[np.ptp(np.linalg.svd(x * a + y * b)[1], axis=1) < 1e-9] *= 1 + 1e-9


@pytest.mark.parametrize(
    ("name", "faulty"),
    [
        ("multiply", _spoil_every_eighth),
        ("multiply", _spoil_a_remainder),
        ("project", _never_decline),
        ("project", _spoil_equal_values),
    ],
)
def test_a_fault_in_one_branch_is_seen(monkeypatch, name, faulty):
    assert su3.compiled_product_is_sound.__wrapped__()
    monkeypatch.setattr(_su3, name, faulty)
    with pytest.warns(KernelWarning, match="product of links"):
        assert not su3.compiled_product_is_sound.__wrapped__()
