"""The solver's error in correlators, against the free field's exact ones, and the warnings about them."""

import re

import numpy as np
import pytest
from support import cli, links, rows, write_job

from distrec import MeasurementWarning, Overlap, WilsonOperator, read_gauge

pytestmark = pytest.mark.filterwarnings("error::distrec.MeasurementWarning")

LONG, M, HEAVY = (2, 2, 2, 20), 1.2, 1.2
# This rtol leaves an error of 43% in the pion. At 1e-4 the error is near 1%, and rounding decides on which side.
LOOSE = 1e-3


def free_pion(m, contact=False):
    """D(m) = a + i gamma . v in momentum space, so its inverse is (a - i gamma . v) / (a^2 + v^2)."""
    momenta = [2 * np.pi * (np.arange(n) + 0.5 * (mu == 3)) / n for mu, n in enumerate(LONG)]
    p = np.array(np.meshgrid(*momenta, indexing="ij"))
    w, sines = (2 * np.sin(p / 2) ** 2).sum(axis=0) - M, np.sin(p)
    unit = np.array([w, *sines]) / np.linalg.norm([w, *sines], axis=0)
    D = (M - m / 2) * unit
    D[0] += M + m / 2
    S = D / (D**2).sum(axis=0)
    if not contact:
        S[0] -= 1 / (2 * M)
        S /= 1 - m / (2 * M)
    return 12 * (np.abs(np.fft.ifftn(S, axes=(1, 2, 3, 4))) ** 2).sum(axis=(0, 1, 2, 3))


def free_job(folder, function, rtol):
    np.save(folder / "free.npy", links(LONG, 0))
    tables = {"function": {"name": "overlap-solve", **function}, "sources": {"kind": "point", "site": [0, 1, 0, 5]}}
    operator = {"gauge": "free.npy", "mass": -M, "mu": 0}
    return write_job(folder, operator=operator, solver={"rtol": rtol}, output={"vectors": False}, **tables)


@pytest.mark.mpi
def test_the_estimate_covers_the_true_error_and_its_rtol_does():
    Q = WilsonOperator(read_gauge(links(LONG, 0)), mass=-M)
    with pytest.warns(MeasurementWarning, match="may exceed 1% of the pion correlator at t = ") as caught:
        (S,) = Overlap(masses=[HEAVY], rtol=LOOSE).propagators(Q, site=(0, 0, 1, 3))
    true = np.abs(S.mesons()["pion"] / free_pion(HEAVY) - 1)
    assert S.converged
    assert true.max() > 0.01
    assert np.all(S.error > np.minimum(true, 1))
    assert np.median(S.error / true) < 30

    rtol = float(re.search(r"rtol = (\S+) would do", str(caught[0].message))[1])
    (S,) = Overlap(masses=[HEAVY], rtol=rtol).propagators(Q)
    assert rtol >= 1e-8
    assert S.mesons()["pion"] == pytest.approx(free_pion(HEAVY), rel=0.01, abs=0)
    Q.close()


@pytest.mark.mpi
def test_the_estimate_covers_an_error_that_is_near_the_limit():
    Q = WilsonOperator(read_gauge(links(LONG, 0)), mass=-M)
    with pytest.warns(MeasurementWarning, match="may exceed 1% of the pion correlator at t = "):
        (S,) = Overlap(masses=[HEAVY], rtol=1e-4).propagators(Q, site=(0, 0, 1, 3))
    assert S.converged
    assert np.all(S.error > np.abs(S.mesons()["pion"] / free_pion(HEAVY) - 1))
    Q.close()


@pytest.mark.slow
@pytest.mark.parametrize(("rtol", "warns"), [(LOOSE, True), (1e-8, False)])
@pytest.mark.parametrize("table", ["mesons.txt", "correlator.txt"])
def test_a_job_warns_in_its_log_table_and_report(tmp_path, capsys, table, rtol, warns):
    scale, out = M + HEAVY / 2, tmp_path / "out"
    function = {"masses": [HEAVY]} if table == "mesons.txt" else {"rho": (scale - HEAVY) / scale}
    assert cli("run", free_job(tmp_path, function, rtol)) == 0
    log, last = capsys.readouterr().out, rows(out)[-1]
    assert cli("report", out) == 0
    page = (out / "report.html").read_text()
    for text in (log, (out / table).read_text(), page):
        assert bool(re.search(r"may exceed 1% .* at t = .* rtol = \S+ would do", text)) == warns
    assert bool(re.search(r"pion correlator[^<]*red crosses", page)) == warns
    if table == "mesons.txt":
        ratio, error = np.loadtxt(out / table)[:, 3] / free_pion(HEAVY), last["mesons"][0]["error"]
    else:
        ratio = np.loadtxt(out / table)[:, 1] / free_pion(HEAVY, contact=True) / scale**2
        error = last["correlator_accuracy"]["error"]
    assert (np.abs(ratio - 1).max() > 0.01) == warns
    assert np.all(np.array(error)[np.abs(ratio - 1) > 0.01] > 0.01)


def test_mesons_from_a_wall_are_said_to_depend_on_the_gauge(tmp_path, capsys):
    function, said = {"name": "overlap-solve", "masses": [0.5]}, "depend on the gauge"
    job = write_job(tmp_path, function=function, sources={"kind": "wall"}, solver={"rtol": 1e-4})
    for command in ("plan", "run"):
        assert cli(command, job) == 0
        assert said in capsys.readouterr().out
    assert said in (tmp_path / "out/mesons.txt").read_text()
    assert said in (tmp_path / "out/run.json").read_text()
    Q = WilsonOperator(read_gauge(tmp_path / "field.npy"), mass=-1.4)
    (S,) = Overlap(masses=[0.5], rtol=1e-4).propagators(Q, "wall")
    with pytest.warns(MeasurementWarning, match=said):
        S.mesons()


def test_a_job_warns_of_a_gaussian_source_with_few_steps(tmp_path, capsys):
    assert cli("run", write_job(tmp_path, sources={"kind": "gaussian", "width": 2, "steps": 5, "count": 1})) == 0
    assert "WARNING: a Gaussian source of width 2 with 5 steps" in capsys.readouterr().out
