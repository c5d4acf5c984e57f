"""Sources as users save them."""

import gzip
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from problems import matrix
from support import SMALL, cli, gaussian, relative_error, small_sign, write_job

from distrec.matrices.laplace import laplace_rows

A = matrix("real non-normal", 6)
B = np.random.default_rng(0).normal(size=(6, 2))


def opened(save):
    def write(path, *arguments, **keywords):
        with path.open("wb") as file:
            save(file, *arguments, **keywords)

    return write


npy, npz, market, matlab, text = map(opened, (np.save, np.savez, scipy.io.mmwrite, scipy.io.savemat, np.savetxt))


def lines(form, encoding="utf-8", head=""):
    return lambda path, B: path.write_text(head + "".join(form.format(*row) for row in B.tolist()), encoding)


def suitesparse(path, B):
    with tarfile.open(path, "w:gz") as archive:
        for name, array in (("X", A), ("X_b", B), ("X_x", 2 * B)):
            market(path.with_name("member"), array, precision=17)
            archive.add(path.with_name("member"), f"X/{name}.mtx")


WRITERS = {
    "columns": npy,
    "columns in Fortran order": lambda path, B: npy(path, np.asfortranarray(B)),
    "rows in Fortran order": lambda path, B: npy(path, np.asfortranarray(B.T)),
    "npz beside A": lambda path, B: npz(path, A=A, b=B, t=1.0, note=np.array([None])),
    "sparse npz": lambda path, B: opened(scipy.sparse.save_npz)(path, scipy.sparse.coo_array(B)),
    "matlab beside A": lambda path, B: matlab(path, {"A": A, "b": B, "t": 1}),
    "matlab 4, rows": lambda path, B: matlab(path, {"b": B.T}, format="4"),
    "matlab, sparse": lambda path, B: matlab(path, {"Problem": {"A": A, "b": scipy.sparse.csc_array(B), "x": 2 * B}}),
    "market": lambda path, B: market(path, B, precision=17),
    "market, sparse rows": lambda path, B: market(path, scipy.sparse.coo_array(B.T), precision=17),
    "suitesparse": suitesparse,
    "savetxt": lambda path, B: text(path, B, header="a note"),
    "as MATLAB shows it": lambda path, B: path.write_text(
        "".join("  ".join(f"{z.real!r} {'-+'[z.imag >= 0]} {abs(z.imag)!r}i" for z in row) + "\n" for row in B.tolist())
    ),
    "as Fortran writes it": lines("({0.real!r},{0.imag!r}) ( {1.real!r}, {1.imag!r})\n"),
    "savetxt with commas": lambda path, B: text(path, B.T, delimiter=","),
}
REAL_WRITERS = {
    "spreadsheet": lines('"{!r}";"{!r}"\r\n', "utf-8-sig", "first;second\r\n"),
    "pandas": lines("7,{!r},{!r}\n", head=",0,1\n"),
    "names with spaces": lines("{!r}, {!r}\n", head="Source 1,état ψ\n"),
    "utf-16": lines("{!r}\t{!r}\r\n", "utf-16"),
    "non-breaking spaces": lines("\u00a0{!r}\u00a0\u00a0{!r} % b\n", "latin-1"),
    "fortran": lambda path, B: path.write_text("".join(f" {a:.16E} {b:.16E}\n" for a, b in B).replace("E", "D")),
    "gzip": lambda path, B: text(path, B) or path.write_bytes(gzip.compress(path.read_bytes())),
}


def run(folder, comm, write, operator=None, function=None, **keys):
    def prepare():
        np.save(folder / "A.npy", A)
        write(folder / "b")
        return write_job(
            folder,
            operator={"kind": "matrix", "path": "A.npy"} if operator is None else operator,
            function=function or {"name": "inv"},
            sources={"kind": "file", "path": "b", **keys},
        )

    status = cli("run", "--overwrite", comm.on_root(prepare))
    found = comm.on_root(lambda: [np.load(path) for path in sorted(folder.glob("out/x_*.npy"))])
    return np.array(found) if status == 0 else status


@pytest.mark.parametrize(
    ("kind", "factor"), [*((kind, 1) for kind in WRITERS | REAL_WRITERS), *((kind, 1 - 2j) for kind in WRITERS)]
)
def test_every_format(tmp_path, serial, kind, factor):
    x = run(tmp_path, serial, lambda path: (WRITERS | REAL_WRITERS)[kind](path, factor * B))
    assert relative_error(x.T, np.linalg.solve(A, factor * B)) < 1e-10
    assert np.iscomplexobj(x) == (factor != 1)


@pytest.mark.mpi
@pytest.mark.splits
def test_booleans_grids_and_fields_on_any_ranks(folder, comm):
    for write in (npy, lambda path, b: matlab(path, {"b": b}), lambda path, b: text(path, b, fmt="%s")):
        x = run(folder, comm, lambda path, write=write: write(path, B[:, 0] > 0))
        assert relative_error(x[0], np.linalg.solve(A, B[:, 0] > 0)) < 1e-10
    grid = np.asfortranarray(np.arange(12.0).reshape(3, 4) ** 2)
    for write in (npy, text):
        x = run(folder, comm, lambda path, write=write: write(path, grid), {"kind": "laplace", "shape": [4, 3]})
        assert relative_error(laplace_rows((4, 3)) @ x[0], grid.ravel()) < 1e-9
    columns = gaussian((12 * np.prod(SMALL), 2))
    x = run(folder, comm, lambda path: npy(path, columns), {}, {"name": "sign"})
    assert relative_error(x.reshape(2, -1).T, small_sign() @ columns) < 1e-10


def test_the_keys_that_settle_an_ambiguity(tmp_path, serial, capsys):
    square, inverse = np.arange(36.0).reshape(6, 6), np.linalg.inv(A)
    for write, key, value, sources in (
        (lambda path: text(path, square), "orientation", "rows", square.T),
        (lambda path: matlab(path, {"b": square}), "orientation", "columns", square),
        (lambda path: npz(path, u=B, v=2 * B), "variable", "v", 2 * B),
        (lambda path: matlab(path, {"Problem": {"A": A, "coord": B}}), "variable", "Problem.coord", B),
        (lambda path: path.write_text("1,5\n" * 6), "orientation", "columns", np.tile([1, 5], (6, 1))),
    ):
        assert run(tmp_path, serial, write) == 2
        assert f"`{key}" in capsys.readouterr().err
        assert relative_error(run(tmp_path, serial, write, **{key: value}).T, inverse @ sources) < 1e-10
    assert relative_error(run(tmp_path, serial, lambda path: npy(path, square)).T, inverse @ square.T) < 1e-10
    x = run(tmp_path, serial, lambda path: npy(path, square), orientation="columns")
    assert relative_error(x.T, inverse @ square) < 1e-10


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\n2\n3\n", "has shape (3, 1), but the operator needs (6,)"),
        ("1,5 2.5\n" * 6, "line 1: `1,5 2.5` has a comma in a number, but the table has points too"),
        ("1,234;5,678\n" * 6, "may be decimal or stand between thousands"),
        ("Title\n" + "1,5\n" * 6, "has 2 fields"),
        ("x,y\n" + "1,2\n3\n" * 3, "line 3: `3` has 1 fields"),
        ("1,2\n" * 5 + "3\n", "line 6: `3` has 1 fields"),
        ("1,0\n-0,1\n" * 3, "one number or two"),
        ("\u22121,5\n" * 6, "one number or two"),
        ("1,2;\n" * 6, "`1,2;` is not"),
        ("b\n********\n" + "1.5\n" * 6, "line 2: `********` is not"),
        ("a,b\n,1.5\n" + "1.5,2\n" * 6, "line 2: `,1.5` is not"),
        ("a b\nNA NA\n" + "1 2\n" * 6, "line 2: `NA NA` is not"),
        ("abc 2\n" + "1 2\n" * 6, "line 1: `abc 2` is not"),
        ("1 2\n3\n", "line 2: `3` has 1 fields"),
        ("1\n#DIV/0!\n" * 6, "`#DIV/0!` is not"),
        ("(2.25)\n" * 6, "`(2.25)` is not"),
        ("50%\n" * 6, "`50%` is not"),
        ("1,#N/A\n" * 6, "`1,#N/A` is not"),
        ("1,234.5\n" * 6, "one number or two"),
        ('"x"\n' + '"1" 1.5\n' * 6, "has 2 fields"),
        ("0,1,2,3,4,5\n" + "0.5," * 6, "may be names of columns"),
        ("1\u00a0000.5\n" * 6, "non-breaking space"),
        ("1\n" * 5 + "nan\n", "NaN"),
        ("# nothing\n", "no numbers"),
        ("\x01\x02\x03", "is not a .npy, .npz, MATLAB, Matrix Market or text file"),
    ],
)
def test_mistakes_in_text(tmp_path, serial, capsys, content, cause):
    assert run(tmp_path, serial, lambda path: path.write_text(content)) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.mpi
@pytest.mark.splits
def test_a_job_with_several_times(folder, comm):
    x = run(folder, comm, lambda path: npy(path, B), function={"name": "exp", "times": [0, -1, "2i"]})
    exact = [scipy.linalg.expm(t * A) @ B for t in (0, -1, 2j)]
    assert relative_error(x.transpose(1, 2, 0), np.array(exact)) < 1e-10
    assert cli("run", folder / "job.toml") == 0


@pytest.mark.parametrize(
    ("head", "pair", "expected"),
    [
        ("sep=;\r\n", "1,5;-2\r\n3;0,25\r\n", [[1.5, -2], [3, 0.25]]),
        ("\ufeffsep=,\n", "1,5\n2,6\n", [[1, 5], [2, 6]]),
        ('"sep=|"\na|b\n', "1.5|2\n3|4\n", [[1.5, 2], [3, 4]]),
        ("sep=\t\n", "1,5\t2\n3\t4,5E-01\n", [[1.5, 2], [3, 0.45]]),
        ("sep=;\n", "1,5\n2,5\n", [[1.5], [2.5]]),
        ("Sources of run 7;;\n;;\nleft;right\n", "1,5;2\n3;4\n", [[1.5, 2], [3, 4]]),
        ("Sources of run 7\n", "1.5\n2.5\n", [[1.5], [2.5]]),
        ("Sources\n", "1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("Sources\n,a,b\n", "0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ("", '"1,5","2,5"\n3,"4,5"\n', [[1.5, 2.5], [3, 4.5]]),
        ("b\n", "1,05\n2,5\n", [[1.05], [2.5]]),
        ("", "2\n1,5\n", [[2], [1.5]]),
        ("", "1,5+2,5i;1\n1,234;2\n", [[1.5 + 2.5j, 1], [1.234, 2]]),
        ("re,im\n", "1,5\n2,-6\n", [[1 + 5j], [2 - 6j]]),
        ("A source;\nReal part;Imaginary part\n", "1,5;2\n3;4\n", [[1.5 + 2j], [3 + 4j]]),
        ("# Re(b) Im(b)\n", "1 2\n3 4\n", [[1 + 2j], [3 + 4j]]),
        (",im,re\n", "A,1.5,2\nB,3,4\n", [[2 + 1.5j], [4 + 3j]]),
        ("a_re a_im b_re b_im\n", "1 2 3 4\n5 6 7 8\n", [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]]),
        ("# real sources for imaginary time\n", "1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("re,im\n", "1+1j,2\n3,4\n", [[1 + 1j, 2], [3, 4]]),
        ('Sources\nExported today\n""\nb\n', "1,05\n\u22122,5\n", [[1.05], [-2.5]]),
        ("result,image\n", "1.0,2\n3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_text_from_spreadsheets(tmp_path, serial, head, pair, expected):
    x = run(tmp_path, serial, lambda path: path.write_bytes((head + 3 * pair).encode()))
    assert relative_error(A @ x.T, np.tile(expected, (3, 1))) < 1e-9
