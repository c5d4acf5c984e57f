"""The manual's examples run, its links lead somewhere, and it names every key."""

import re
import shutil

import numpy as np
import pytest
from support import ROOT, cli, rows

from distrec.job.spec import Job, read_job
from distrec.lattice.dirac.formula import GAMMA

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def run_examples(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


@pytest.mark.filterwarnings("error::distrec.ConvergenceWarning")
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    assert "result" in run_examples(ROOT / page)


def test_the_example_in_the_readme_recycles(capsys):
    run_examples(ROOT / "README.md")
    first, *_, last = map(int, re.findall(r"True (\d+)", capsys.readouterr().out))
    assert 3 * last < first


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_the_pion_masses_of_the_manual(tmp_path):
    assert cli("example", "mesons", tmp_path) == cli("run", tmp_path / "mesons.toml") == 0
    assert cli("report", tmp_path / "out/mesons") == 0
    page, manual = (tmp_path / "out/mesons/report.html").read_text(), ROOT / "docs/overlap.md"
    assert re.findall(r"[\d.]+ ± [\d.]+", page) == re.findall(r"[\d.]+ ± [\d.]+", manual.read_text())
    assert ", no plateau" not in page
    assert (tmp_path / "mesons.toml").read_text().endswith(blocks(manual, "toml")[0])


@pytest.mark.slow
def test_the_density_example_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert run_examples(ROOT / "docs/density.md")["found"].converged


def test_example_jobs_are_valid(tmp_path):
    texts = [block for page in PAGES for block in blocks(page, "toml")]
    for text in [*texts, *(path.read_text() for path in (ROOT / "jobs").glob("*.toml"))]:
        (tmp_path / "job.toml").write_text(text)
        assert read_job(tmp_path / "job.toml").function.name


def test_every_key_is_described():
    text = (ROOT / "docs/job-file.md").read_text()
    for table, field in Job.model_fields.items():
        for key in field.annotation.model_fields:
            assert f"`{key}`" in text or f"`{table}.{key}`" in text


def test_checksum_recipe_gives_the_stored_one():
    folder, checksum = ROOT / "tests/data/format-2/paused", run_examples(ROOT / "docs/formats.md")["checksum"]
    assert checksum(np.load(folder / "x_0001.npy")) == rows(folder)[1]["checksum"]


def test_change_of_basis_maps_degrand_rossi_gammas_to_ours():
    sigma = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    corners = [1j * sigma[0], -1j * sigma[1], 1j * sigma[2], np.eye(2)]
    change = run_examples(ROOT / "docs/formats.md")["change_basis"]
    psi = np.random.default_rng(0).normal(size=(2, 2, 2, 2, 4, 3))
    assert np.allclose(change(change(psi)), psi)
    for ours, corner in zip(GAMMA, corners, strict=True):
        theirs = np.block([[0 * corner, corner], [corner.conj().T, 0 * corner]])
        assert np.allclose(change(theirs @ psi), ours @ change(psi))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
