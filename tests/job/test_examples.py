"""The sample jobs, the command that writes them, and what a run says at its end."""

import re
import shutil

import pytest
from support import ROOT, cli, rows, write_job

from distrec.comm.memory import spell_bytes
from distrec.job.inputs import survey

NAMES = sorted(path.stem for path in (ROOT / "jobs").glob("*.toml"))


@pytest.mark.parametrize("name", NAMES)
def test_an_example_has_all_that_it_needs(tmp_path, capsys, name):
    assert cli("example") == 0
    assert re.search(rf"(?m)^{name} +\w.*\.$", capsys.readouterr().out)
    folder = tmp_path / "new"
    assert cli("example", name, folder) == cli("example", name, folder) == cli("plan", folder / f"{name}.toml") == 0
    inputs = survey(folder / f"{name}.toml")
    assert all(folder in path.resolve().parents for path in (inputs.directory, *inputs.matrix_files))
    assert f"distrec report {inputs.directory}\n" in capsys.readouterr().out


def test_an_example_replaces_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quickstart.toml").write_text("mine")
    assert cli("example", "quickstart") == cli("example", "quick") == 2
    assert re.search(r"(?s)quickstart.toml exists.*The examples are charge, ", capsys.readouterr().err)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_the_quickstart_halves_the_applications_and_says_so(tmp_path, capsys):
    """The results of the releases' quickstart lie in out/quickstart, and have to stay."""
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    earlier = shutil.copytree(ROOT / "tests/data/format-2/paused", tmp_path / "out/quickstart")
    job, before = tmp_path / "jobs/quickstart.toml", rows(earlier)
    assert cli("run", job) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    estimate, spent = (int(n.replace(",", "")) for n in re.search(r"estimated ([\d,]+) to ([\d,]+)", last).groups())
    assert spent == sum(row["matvecs"] for row in rows(tmp_path / "out/sign"))
    assert rows(earlier) == before

    job.write_text(job.read_text().replace("rtol =", "recycle = 0\nrtol ="))
    assert cli("run", job, "--overwrite") == 0
    assert "Recycling" not in capsys.readouterr().out
    without = sum(row["matvecs"] for row in rows(tmp_path / "out/sign"))
    assert 2 * spent < estimate == pytest.approx(without, rel=0.05)


def test_a_finished_job_offers_its_checkpoint_for_deletion(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/data/format-2", tmp_path / "job")
    checkpoint = folder / "paused/recycled.space"
    assert cli("run", folder / "job.toml") == 0
    assert f"takes {spell_bytes(checkpoint.stat().st_size)}. It may be deleted" in capsys.readouterr().out
    checkpoint.unlink()
    assert cli("run", folder / "job.toml") == cli("report", folder / "paused") == 0
    assert "may be deleted" not in capsys.readouterr().out


def test_the_plan_shows_the_physics(tmp_path, capsys):
    operator = {"mu": [0, "0.2i"], "smear": {"kind": "stout", "rho": 0.12, "steps": 3}}
    assert cli("plan", write_job(tmp_path, operator=operator, function={"name": "density", "masses": [0.1, 0.2]})) == 0
    facts = dict(re.findall(r"(?m)^(.*?)  +(.*)", capsys.readouterr().out))
    assert [facts[name] for name in ("kernel mass", "smearing", "mu", "quark masses")] == [
        "-1.4",
        "stout, rho 0.12, 3 steps",
        "a scan over 2 values: 0, 0.2i",
        "0.1, 0.2",
    ]
