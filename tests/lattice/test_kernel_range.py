"""An overlap operator whose kernel has a useless mass says so, wherever it is made."""

import json
import warnings

import numpy as np
import pytest
from support import SMALL, cli, dense_wilson, flux_links, gaussian, links, rows, write_job

from distrec import ConvergenceWarning, KernelMassWarning, Overlap, WilsonOperator, modes, read_gauge
from distrec.lattice.dirac.critical import measured_complaint


@pytest.mark.mpi
def test_the_range_begins_where_an_eigenvalue_crosses_zero():
    delta, gauge = np.linalg.eigvals(dense_wilson(links(SMALL), 0, 0)).real.min(), read_gauge(links(SMALL))
    for mass, words in (
        (1.4, "takes the mass -1.4"),
        (0, "no light quark"),
        (0.1 - delta, "no light quark"),
        (-0.1 - delta, None),
        (-2.1, None),
        (-3, "doublers"),
        (-9, "doublers"),
    ):
        found = measured_complaint((Q := WilsonOperator(gauge, mass=mass)).compiled())
        assert words in found if words else found is None
        Q.close()


@pytest.mark.parametrize("use", ["apply", "solve"])
def test_each_use_warns_once_for_each_mass(use):
    gauge, overlap, b = read_gauge(links(SMALL)), Overlap(0.5, rtol=1e-3), gaussian((*SMALL[::-1], 4, 3))
    with warnings.catch_warnings(record=True, action="always") as seen:
        for mass in (1.4, 1.4, -1.4, -0.2):
            assert getattr(overlap, use)(WilsonOperator(gauge, mass=mass), b).converged
    assert [each.category for each in seen] == [KernelMassWarning] * 2


def test_the_charge_is_not_a_certain_zero():
    Q = WilsonOperator(read_gauge(flux_links((3, 3, 3, 3), (1, 1))), mass=1.4)
    with pytest.warns(KernelMassWarning), pytest.warns(ConvergenceWarning, match="do not count the topological"):
        assert modes(Q, of="overlap", count=2, rtol=1e-3).topological_charge is None
    with warnings.catch_warnings(action="error"):
        assert modes(Q, of="kernel", count=2, rtol=1e-3).converged


@pytest.mark.parametrize(
    ("function", "status"), [({"name": "overlap", "rho": 1}, 0), ({"name": "modes", "of": "overlap", "count": 1}, 3)]
)
def test_a_job_says_so_in_its_plan_its_log_and_its_report(tmp_path, capsys, function, status):
    operator = {"mass": 1.4, "gauge": ["field.npy"] * 2}
    job = write_job(tmp_path, operator=operator, function=function, solver={"rtol": 1e-3})
    for command, expected, times in (
        (["plan", job], 0, 1),
        (["run", job], status, 2),
        (["report", tmp_path / "out"], 0, 1),
    ):
        assert cli(*command) == expected
        assert "".join(capsys.readouterr()).count("no light quark") == times
    assert len(json.loads((tmp_path / "out/run.json").read_text())["warnings"]) == 1
    assert rows(tmp_path / "out")[0].get("topological_charge") is None
