"""Kernels that are broken on purpose give way to sound ones, or stop the run."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import (
    ROOT,
    SMALL,
    cli,
    dense_wilson,
    finish,
    gaussian,
    grids,
    links,
    needs_mpirun,
    relative_error,
    small_sign,
    start,
    write_job,
)

from distrec import WilsonOperator, read_gauge
from distrec.comm.halo import Halo
from distrec.errors import KernelError, KernelWarning
from distrec.lattice.dirac import _stencil, selfcheck, simd

SOUND, OWN_PATH = _stencil.Stencil, _stencil.PATHS[0]


@pytest.fixture
def break_kernel(monkeypatch):
    """Pretends that there are three paths, of which some spoil one entry whenever `when(call)` holds."""
    monkeypatch.setattr(simd, "_rejected", {})
    monkeypatch.setattr(simd, "_first_fault", selfcheck.first_fault)
    monkeypatch.setattr(_stencil, "PATHS", ("avx512", "avx2", "portable"))
    monkeypatch.delenv("DISTREC_SIMD", raising=False)

    def install(when, paths=("avx512",)):
        class Broken:
            def __init__(self, path, links, extents, split, stream, diagonal, fugacity, lower_sign):
                self.sound = SOUND(OWN_PATH, links, extents, split, stream, diagonal, fugacity, lower_sign)
                self.facts = {"extents": extents, "split": split, "stream": stream, "lower_sign": lower_sign}
                self.broken = path in paths

            def spoil(self, kernel, written, **facts):
                if self.broken and written.size and when({"kernel": kernel, **self.facts, **facts}):
                    written.reshape(-1)[-1] *= 1 + 1e-8

            def pack(self, x, halo):
                self.sound.pack(x, halo)
                self.spoil("pack", halo)

            def sweep(self, x, out, alpha, beta, y, part, parts):
                self.sound.sweep(x, out, alpha, beta, y, part, parts)
                self.spoil("sweep", out, y="none" if y is None else "out" if y is out else "x" if y is x else "other")

            def unpack(self, halo, out, alpha):
                self.sound.unpack(halo, out, alpha)
                self.spoil("unpack", out)

        monkeypatch.setattr(_stencil, "Stencil", Broken)

    return install


def matching(**facts):
    return lambda call: facts.items() <= call.items()


def assert_is_right(D, U):
    psi = gaussian((*U.shape[:4], 4, 3))
    exact = (dense_wilson(U, D.mass, D.mu) @ psi.ravel()).reshape(psi.shape)
    assert np.abs(D @ psi[D.block.slices] - exact[D.block.slices]).max() < 1e-13
    D.close()


@pytest.mark.parametrize("path", _stencil.PATHS)
def test_this_build_is_sound(path):
    assert selfcheck.first_fault(path) is None


@pytest.mark.parametrize(
    "facts",
    [
        *({"kernel": kernel, "split": tuple(np.arange(4) == mu)} for kernel in ("pack", "unpack") for mu in range(4)),
        *({"y": y, "stream": stream} for y in ("none", "other", "x", "out") for stream in (False, True)),
        {"kernel": "unpack", "lower_sign": -1},
        {"kernel": "sweep", "lower_sign": 1},
    ],
)
def test_a_fault_in_any_variant_makes_the_path_give_way(break_kernel, facts):
    break_kernel(matching(**facts))
    with pytest.warns(KernelWarning, match="avx512 path is not used"):
        D = WilsonOperator(read_gauge(links(SMALL)), mass=-1.4, mu=0.3, form="D")
    assert simd.local_path() == "avx2"
    assert_is_right(D, links(SMALL))


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::distrec.errors.KernelWarning")
def test_a_fault_of_one_rank_on_the_real_block_moves_all_ranks_on(comm, break_kernel):
    for grid in grids(comm, SMALL):
        gauge = read_gauge(links(SMALL), grid=grid)
        kernel = "pack" if comm.size > 1 else "sweep"
        break_kernel(matching(kernel=kernel, extents=gauge.block.extents), ["avx512"] * (comm.rank == comm.size - 1))
        simd._rejected.clear()
        assert_is_right(WilsonOperator(gauge, mass=-1.4, mu=0.3, form="D"), links(SMALL))
        assert (simd.paths_in_use(comm), "real lattice" in simd.faults(comm)[0]) == ("avx2", True)


@pytest.mark.mpi
def test_a_halo_that_loses_a_face_stops_all_ranks(comm, break_kernel, monkeypatch):
    def end(halo, original=Halo.end):
        original(halo)
        halo.received[: halo.received.size // 2 * (comm.rank == 0)] = 0

    if comm.size == 1:
        pytest.skip("one rank has no halo")
    break_kernel(None, ())
    monkeypatch.setattr(Halo, "end", end)
    with pytest.raises(KernelError, match="No SIMD path is left"):
        WilsonOperator(read_gauge(links(SMALL)), mass=-1.4)


@pytest.mark.mpi
def test_without_a_sound_path_on_one_rank_the_run_stops(comm, folder, break_kernel, capsys):
    break_kernel(matching(kernel="unpack"), _stencil.PATHS * (comm.rank == comm.size - 1))
    assert cli("run", comm.on_root(lambda: write_job(folder))) == 1
    assert not list(folder.glob("out/*.*[ny]"))
    assert capsys.readouterr().err.count("No SIMD path is left") == (comm.rank == 0)
    assert cli("doctor") == 0
    assert capsys.readouterr().out.count("No SIMD path is left") == (comm.rank == 0)


@needs_mpirun
@pytest.mark.usefixtures("complex_petsc")
@pytest.mark.skipif(len(_stencil.PATHS) < 2, reason="this processor has one path only")
def test_wrong_machine_code_is_caught_and_reported(tmp_path):
    """The widest path is built with an unpack that forgets the time direction."""
    shutil.copytree(ROOT / "distrec", tmp_path / "distrec", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    stencil = tmp_path / "distrec/lattice/dirac/stencil"
    loops, call = (stencil / "kernels.h").read_text(), "unpack_direction(b, halo, out, T, alpha);"
    assert call in loops
    (stencil / "broken.h").write_text(loops.replace(call, ""))
    (stencil / f"{OWN_PATH}.c").write_text((stencil / f"{OWN_PATH}.c").read_text().replace("kernels.h", "broken.h"))
    (tmp_path / "setup.py").write_text((ROOT / "setup.py").read_text().replace("-O3", "-Og"))
    subprocess.run([sys.executable, "setup.py", "build_ext", "-i"], cwd=tmp_path, check=True, capture_output=True)

    np.save(tmp_path / "b.npy", b := gaussian(12 * np.prod(SMALL)))
    job, env = write_job(tmp_path, sources={"kind": "file", "path": "b.npy"}), {"DISTREC_SIMD": ""}
    status, _, err = finish(start("run", job, ranks=2, cwd=tmp_path, env=env))
    run = json.loads((tmp_path / "out/run.json").read_text())
    (warning,) = run["warnings"]
    assert (status, run["simd"], err.count(warning)) == (0, _stencil.PATHS[1], 1)
    assert f"{OWN_PATH} path is not used" in warning
    assert "a halo in t" in warning
    assert relative_error(np.load(tmp_path / "out/x_0000.npy").ravel(), small_sign() @ b) < 1e-10
    assert warning in finish(start("doctor", cwd=tmp_path, env=env))[1]
    assert cli("report", tmp_path / "out") == 0
    assert "path is not used" in (tmp_path / "out/report.html").read_text()
