import numpy as np
import pytest
from support import SMALL, cli, links, rows, write_job

from distrec import Overlap, WilsonOperator, modes, read_gauge
from distrec.job.pause import Paused, Watch

SMEAR = {"kind": "stout", "rho": 0.1}
SOURCES = {"kind": "gaussian", "site": [0, 1, 0, 1], "width": 1, "steps": 3}
QUARKS = {"name": "overlap-solve", "masses": [0.2, 0.5]}


def meson_job(folder, **tables):
    np.save(folder / "other.npy", links(SMALL, seed=2))
    operator = {"gauge": ["field.npy", "other.npy"], "smear": SMEAR, "csw": 1} | tables.pop("operator", {})
    return write_job(folder, operator=operator, function=QUARKS, sources=SOURCES, solver={"rtol": 1e-6}, **tables)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_paused_job_without_vectors_gives_the_mesons_and_files_of_the_api(comm, folder, monkeypatch):
    if comm.size > 2:
        pytest.skip("it is slow, and the mesons and files of other splits are tested by themselves")
    job, out = comm.on_root(lambda: meson_job(folder, output={"vectors": False, "propagator": "npy"})), folder / "out"

    def pause(_watch):
        if comm.on_root(lambda: len(rows(out))) == 15:
            raise Paused("the test")

    with monkeypatch.context() as patch:
        patch.setattr(Watch, "poll", pause)
        assert cli("run", job) == 75
    assert sorted(path.name for path in out.glob("x_*")) == ["x_0012.npy", "x_0013.npy", "x_0014.npy"]
    assert np.load(out / "x_0012.npy").shape == (2, *SMALL[::-1], 4, 3)
    comm.gather(None)
    assert cli("run", job) == 0
    assert not list(out.glob("x_*"))

    table = np.loadtxt(out / "mesons.txt").reshape(2, 2, 4, 7)
    Q = WilsonOperator(read_gauge(folder / "other.npy"), mass=-1.4, mu=0.3, csw=1, smear=SMEAR)
    for i, S in enumerate(Overlap(masses=QUARKS["masses"], rtol=1e-6).propagators(Q, **SOURCES)):
        assert table[1, i, :, :3].tolist() == [[1, S.mass, t] for t in range(4)]
        assert np.allclose(table[1, i, :, 3:].T, list(S.mesons().values()), rtol=0, atol=1e-5)
        S.save(folder / "S.npy")
        assert np.allclose(np.load(out / f"propagator_0001_{i}.npy"), np.load(folder / "S.npy"), rtol=0, atol=1e-5)
    Q.close()
    if comm.size == 1:
        assert cli("report", out) == 0
        assert (
            "effective pion mass, over 2 converged fields, with jackknife errors" in (out / "report.html").read_text()
        )
        for change in ({"csw": 1.1}, {"smear": SMEAR | {"steps": 2}}):
            assert cli("run", meson_job(folder, operator=change, output={"vectors": False, "propagator": "npy"})) == 2


@pytest.mark.mpi
@pytest.mark.parametrize("of", ["kernel", "overlap"])
def test_modes_job_stores_what_the_api_finds(comm, folder, of):
    tables = {"operator": {"mu": 0}, "function": {"name": "modes", "of": of, "count": 3}, "solver": {"rtol": 1e-6}}
    job = comm.on_root(lambda: write_job(folder, **tables))
    assert cli("run", job) == cli("run", job) == 0
    Q = WilsonOperator(read_gauge(links(SMALL)), mass=-1.4)
    result, (row,) = modes(Q, of, 3, rtol=1e-6), rows(folder / "out")
    Q.close()
    assert np.array(row["eigenvalues"]) @ [1, 1j] == pytest.approx(result.eigenvalues)
    assert np.allclose(np.load(folder / "out/x_0000.npy")[:, *Q.block.slices], result.x)
    assert row.get("topological_charge") == {"kernel": None, "overlap": 0}[of]
    if comm.size == 1:
        assert cli("plan", job) == cli("report", folder / "out") == 0
        assert "lowest eigenvalues" in (folder / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"function": {"name": "overlap-solve"}}, "needs rho or masses"),
        ({"function": QUARKS | {"rho": 0.5}}, "but not both"),
        ({"function": QUARKS | {"masses": [3]}}, "between 0 and 2 M = 2.8"),
        ({"function": QUARKS, "operator": {"mass": 0.1}}, "negative Wilson mass"),
        ({"function": QUARKS, "output": {"propagator": "scidac"}}, "needs 12 sources"),
        ({"output": {"propagator": "npy"}}, "only for overlap-solve"),
        ({"function": {"name": "modes"}, "sources": {"count": 2}}, "takes no [sources]"),
        ({"function": {"name": "modes", "count": 100}}, "at most 48 modes"),
        ({"operator": {"smear": {"kind": "nhyp", "rho": 0.1}}}, 'operator.smear: kind = "nhyp" needs alpha'),
        ({"operator": {"smear": {"kind": "stout", "rho": 0.1, "step": 2}}}, "Did you mean steps?"),
        ({"sources": {"kind": "wall", "t": 9}}, "sources.t = 9 is outside"),
        ({"sources": {"kind": "gaussian"}}, "needs width"),
    ],
)
def test_bad_values_get_status_2_and_the_cause(tmp_path, capsys, tables, cause):
    assert cli("run", write_job(tmp_path, **tables)) == 2
    assert cause in capsys.readouterr().err


def test_a_failed_sign_function_gives_a_line_without_modes(tmp_path):
    job = write_job(tmp_path, function={"name": "modes", "of": "overlap"}, solver={"max_steps": 2, "degree": 0})
    assert cli("run", job) == cli("run", job) == 3
    (row,) = rows(tmp_path / "out")
    assert (row["topological_charge"], row["eigenvalues"], len(np.load(tmp_path / "out/x_0000.npy"))) == (None, [], 0)
    assert cli("report", tmp_path / "out") == 0
