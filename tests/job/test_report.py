"""The report, and the meson masses in it."""

import re

import numpy as np
import pytest
from support import SMALL, cli, flux_links, links, rows, write_job

from distrec.job.report.parts import short_names, with_error
from distrec.job.results.ensemble import Ensemble, ensembles, jackknife

T = np.arange(24)


def report(folder, **tables):
    assert cli("run", write_job(folder, **tables)) == cli("report", folder / "out") == 0
    return (folder / "out/report.html").read_text()


def first_table(page):
    """It has to come before any plot."""
    assert page.index("<h2>Result") < page.index("<table>") < page.index("<figure>")
    head, *lines = re.findall(r"<tr.*?</tr>", page[: page.index("</table>")])
    return [dict(zip(re.findall(r"<th>(.*?)<", head), re.findall(r"<td>(.*?)<", line), strict=True)) for line in lines]


def ensemble(C, mu=0.0, solver_error=0.0):
    C = np.atleast_2d(C)
    return Ensemble(complex(mu), 0.1, ["field"] * len(C), C, np.broadcast_to(solver_error, C.shape))


def test_report_is_self_contained_and_escapes_the_job(tmp_path):
    name = "<img src=x onerror=alert(1)>&.npy"
    np.save(tmp_path / name, links(SMALL))
    assert cli("report", tmp_path) == 2
    assert cli("run", write_job(tmp_path, operator={"gauge": name}, sources={"count": 2})) == 0
    assert cli("report", tmp_path / "out") == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;img src=x onerror=alert(1)&gt;&amp;.npy" in page
    assert re.findall(r'<img [^>]*src="?(\w+)', page) == ["data"] * 4
    assert "http" not in page.replace("http-equiv", "")


@pytest.mark.parametrize("extent", [24, 23])
@pytest.mark.parametrize("mu", [0, 0.1, -0.1])
def test_the_mass_of_a_single_state(extent, mu):
    t = np.arange(extent)
    C = np.exp(-(0.7 + 2 * mu) * t) + np.exp(-(0.7 - 2 * mu) * (extent - t))
    found = ensemble(C, mu)
    assert found.effective_mass(found.C[0])[1 : extent // 2 + 1] == pytest.approx(0.7)
    assert found.C.shape[1] == (extent if mu else extent // 2 + 1)
    assert (found.meson_mass().value, found.meson_mass().is_level) == (pytest.approx(0.7), True)


def test_folding_cancels_what_is_odd_in_time():
    C = np.cosh(0.5 * (T - 12)) + 0.3 * np.sinh(0.2 * (T - 12))
    assert ensemble(C).C[0, 1:] == pytest.approx(np.cosh(0.5 * (T[1:13] - 12)))


def test_an_excited_state_is_no_plateau():
    assert not ensemble(np.cosh(0.3 * (T - 12)) + np.cosh(0.7 * (T - 12))).meson_mass().is_level


def test_a_mass_keeps_clear_of_the_noise_of_the_solver():
    exact = np.cosh(1.5 * (T - 12))
    mass = ensemble(exact + 20 * (abs(T - 12) < 3), solver_error=20).meson_mass()
    assert mass.times[-1] < 9
    assert mass.value == pytest.approx(1.5)
    assert np.isnan(ensemble(exact, solver_error=exact).meson_mass().value)


def test_the_error_of_a_mass_is_that_of_its_fields():
    masses = 0.7 + 1e-4 * np.random.default_rng(0).normal(size=9)
    mass = ensemble(np.cosh(masses[:, None] * (T - 12))).meson_mass()
    assert (mass.value, mass.error) == pytest.approx((masses.mean(), masses.std(ddof=1) / 3), rel=1e-3)
    assert np.allclose(jackknife(masses), [masses.mean(), masses.std(ddof=1) / 3])


def test_fields_with_a_failed_solve_stay_out_of_the_means():
    lines = [{"matrix": i, "file": i, "converged": True, "mesons": [{"mass": 0.1, "pion": [i, i]}]} for i in range(3)]
    (found,) = ensembles([*lines, {"matrix": 1, "converged": False}], 0, "pion")
    assert (found.files, found.whole.tolist()) == ([0, 2], [[0, 0], [2, 2]])


def test_numbers_and_names_in_tables():
    spelt = [with_error(*pair) for pair in ((0.71234, 0.0123), (-1e-5, 0.01), (1234.6, 250), (0.123456, np.nan))]
    assert spelt == ["0.712 ± 0.012", "0.000 ± 0.010", "1235 ± 250", "0.12346"]
    assert with_error(0.542837191234, 3e-10) == "0.542837191234 ± 3e-10"
    assert list(short_names(["/data/a/conf.1", "/data/b/conf.1"]).values()) == ["a/conf.1", "b/conf.1"]
    assert list(short_names(["/data/conf.1", "conf.2"]).values()) == ["/data/conf.1", "conf.2"]


@pytest.mark.slow
def test_it_begins_with_the_masses_and_counts_a_repeated_mu_once(tmp_path):
    function, solver = {"name": "overlap-solve", "masses": [0.5]}, {"rtol": 1e-5}
    np.save(tmp_path / "long.npy", links((2, 2, 2, 8)))
    operator = {"gauge": "long.npy", "mu": [0, 0]}
    page = report(tmp_path, operator=operator, function=function, sources={"kind": "point"}, solver=solver)
    C = np.loadtxt(tmp_path / "out/mesons.txt")[:8, 3]
    C = C + C[-np.arange(8)]
    by_hand = np.arccosh((C[1:4] + C[3:6]) / (2 * C[2:5])).mean()
    assert [line["file"] for line in first_table(page)] == ["long.npy"] * 2
    assert float(first_table(page)[0]["pion mass"]) == pytest.approx(by_hand, rel=1e-4)
    assert "2 converged fields" not in page
    assert "Open symbols are negative" in page


def test_it_begins_with_the_density(tmp_path):
    tables = {"function": {"name": "density", "masses": [0.5]}, "sources": {"kind": "z2", "count": 3}}
    (line,) = first_table(report(tmp_path, **tables, solver={"rtol": 1e-4}))
    terms = np.array([row["density"][0][0] for row in rows(tmp_path / "out")])
    assert (line["file"], line["Re density"]) == ("field.npy", with_error(terms.mean(), terms.std(ddof=1) / 3**0.5))


@pytest.mark.slow
def test_it_begins_with_the_charge(tmp_path):
    np.save(tmp_path / "flux.npy", flux_links((4, 4, 4, 4), (1, 1)))
    operator = {"gauge": "flux.npy", "mu": 0, "directions": "last"}
    function = {"name": "modes", "of": "overlap", "count": 4}
    page = report(tmp_path, operator=operator, function=function, solver={"rtol": 1e-3})
    (line,) = first_table(page)
    assert (line["file"], abs(int(line["topological charge"])), line["zero modes"]) == ("flux.npy", 2, "2")
    assert "Ginsparg-Wilson circle" in page
