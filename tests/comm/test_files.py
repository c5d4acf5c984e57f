"""Parallel files hold what the ranks wrote, or the write fails."""

import errno
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import SMALL, cli, finish, gaussian, grids, links, needs_mpirun, rows, start, write_job

from distrec import RecycledFOM, WilsonOperator, read_gauge
from distrec.comm import files, npy, transfer
from distrec.comm.decomposition import Decomposition
from distrec.comm.layout import Layout

LATTICE = (5, 4, 7, 6)

needs_strace = pytest.mark.skipif(
    not shutil.which("strace") or subprocess.run(["strace", "true"], capture_output=True).returncode,
    reason="strace is absent, or may not trace here",
)


def checksum_of(array):
    words = np.ascontiguousarray(array).reshape(-1).view("<u4").tolist()
    return f"{sum((2 * i + 1) * word for i, word in enumerate(words)) % 2**64:016x}"


def traced(job, *options, env=None):
    """The status and the errors of a job on two ranks, and the calls that strace logged."""
    log = job.parent / "calls"
    process = start("run", job, ranks=2, env=env, wrapper=["strace", "-ff", "-qq", "-o", log, *options])
    status, _, err = finish(process)
    return status, err, "".join(path.read_text() for path in job.parent.glob("calls.*"))


@pytest.mark.mpi
@pytest.mark.parametrize("place", ["plain", "mu:0.3", "long" * 60, "\udcff"], ids=["plain", "colon", "long", "bytes"])
def test_parallel_files_are_numpys_even_in_many_small_calls(comm, folder, monkeypatch, place):
    monkeypatch.setattr(transfer, "_BYTES_PER_CALL", 1000)
    whole, folder = gaussian((*LATTICE[::-1], 4, 3)), folder / place
    comm.on_root(folder.mkdir)
    comm.on_root(lambda: np.save(folder / "fortran.npy", np.asfortranarray([0 * whole, whole])))
    for grid in grids(comm, LATTICE):
        block = Decomposition(comm, LATTICE, grid)
        layout = Layout(comm, block.region, (4, 3))
        assert npy.write(layout, folder / "x.npy", whole[block.slices]) == checksum_of(whole)
        assert np.array_equal(np.load(folder / "x.npy"), whole)
        assert npy.checksums(comm, [npy.read_header(folder / "x.npy")] * 2) == [checksum_of(whole)] * 2
        for name, index in (("x.npy", 0), ("fortran.npy", 1)):
            assert np.array_equal(npy.read(layout, npy.read_header(folder / name), index), whole[block.slices])


@pytest.mark.mpi
@pytest.mark.parametrize("dtype", ["i1", ">f2", "f4"])
@pytest.mark.parametrize("n", [2, 11])
def test_narrow_numbers_and_ranks_without_any(comm, folder, dtype, n):
    layout, whole = Layout.of_rows(comm, n), np.arange(1, n + 1).astype(dtype)
    npy.write(layout, folder / "x.npy", whole[layout.region.slices])
    assert np.array_equal(npy.read(layout, npy.read_header(folder / "x.npy")), whole[layout.region.slices])


@pytest.mark.mpi
def test_offsets_beyond_32_bits(comm, folder):
    offset, layout = 5 * 2**30 + 3, Layout.of_rows(comm, 10)

    def write_sparse_file():
        with (folder / "big").open("wb") as file:
            file.seek(offset)
            file.write(np.arange(10.0).tobytes())

    comm.on_root(write_sparse_file)
    found = files.read_block(comm, folder / "big", offset, layout.region, (), float)
    comm.on_root((folder / "big").unlink)
    assert np.array_equal(found, np.arange(10.0)[layout.region.slices])


@pytest.mark.mpi
def test_transfers_that_fail_without_a_word_are_noticed(comm, folder, monkeypatch):
    layout, path = Layout.of_rows(comm, 100), folder / "x.npy"
    mine = np.arange(100.0)[layout.region.slices]
    npy.write(layout, path, mine)
    for kind in (transfer._MpiFile, transfer._PlainFile):

        def move(self, data, positions, original=kind.move):
            original(self, 0 * data if comm.rank == comm.size - 1 else data, positions)

        monkeypatch.setattr(kind, "move", move)
    with pytest.raises(OSError, match="does not read back") as caught:
        npy.write(layout, path, -mine)
    comm.gather(None)
    assert (caught.value.errno, caught.value.filename, list(folder.iterdir())) == (errno.EIO, str(path), [path])
    assert np.array_equal(np.load(path), np.arange(100.0))
    if comm.size > 1:
        with pytest.raises(OSError, match="two readings differ"):
            npy.read(layout, npy.read_header(path))


@pytest.mark.mpi
def test_a_recycled_space_is_opened_once_for_all_its_vectors(comm, folder, monkeypatch):
    Q = WilsonOperator(read_gauge(links(SMALL)), mass=-1.4)
    solver, opened, original = RecycledFOM("sign", steps=8, recycle=4), [], transfer.Transfer.__init__
    solver.apply(Q, Q.random(0))
    monkeypatch.setattr(transfer.Transfer, "__init__", lambda *a, **k: opened.append(a[6]) or original(*a, **k))
    solver.save(folder / "space")
    solver.load(folder / "space", Q)
    assert opened == [9, 9]
    Q.close()


@needs_mpirun
@needs_strace
@pytest.mark.usefixtures("complex_petsc")
@pytest.mark.parametrize("error", ["EIO", "EDQUOT"])
def test_a_write_that_the_system_refuses_is_no_result(tmp_path, error):
    """dynamic_gen2, which Open MPI picks on Lustre, reports a full count all the same."""
    job, partial = write_job(tmp_path), tmp_path / "out/.x_0000.npy.partial"
    inject = "-P", partial, "-e", f"inject=pwrite64,pwritev,writev:error={error}"
    status, err, calls = traced(job, *inject, env={"OMPI_MCA_fcoll": "dynamic_gen2"})
    assert (status, "x_0000.npy" in err, "INJECTED" in calls) == (74, True, True)
    assert not rows(tmp_path / "out")
    assert not (tmp_path / "out/x_0000.npy").exists()


@needs_mpirun
@needs_strace
@pytest.mark.usefixtures("complex_petsc")
def test_a_file_system_without_fallocate_gets_no_single_bytes(tmp_path):
    inject = "-P", tmp_path / "out/.x_0000.npy.partial", "-e", "inject=fallocate:error=EOPNOTSUPP"
    status, _, calls = traced(write_job(tmp_path), *inject)
    assert (status, "INJECTED" in calls, re.findall(r"write.*\) += 1\n", calls)) == (0, True, [])


@needs_mpirun
@pytest.mark.usefixtures("complex_petsc")
def test_a_colon_in_the_path_does_not_reach_romio(tmp_path):
    (folder := tmp_path / "mu:0.3").mkdir()
    assert finish(start("run", write_job(folder), ranks=2, env={"OMPI_MCA_io": "^ompio"}))[0] == 0


@pytest.mark.mpi
def test_later_damage_to_a_result_is_found(comm, folder, capsys):
    def flip_a_sign():
        x = np.load(folder / "out/x_0001.npy")
        assert rows(folder / "out")[1]["checksum"] == checksum_of(x)
        x[-1, 0, 1, 1, 2, 0] *= -1
        np.save(folder / "out/x_0001.npy", x)

    job = comm.on_root(lambda: write_job(folder, sources={"count": 3}))
    assert cli("run", job) == cli("run", job) == 0
    comm.on_root(flip_a_sign)
    assert cli("run", job) == 2
    assert ("x_0001.npy is damaged" in capsys.readouterr().err) == (comm.rank == 0)
