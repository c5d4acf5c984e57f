"""What `help()`, editors and type checkers show of the public names."""

import doctest
import inspect
import re
import shutil
import typing

import pytest
from support import ROOT, finish, start

import distrec
from distrec.krylov.settings import Settings
from distrec.lattice.gauge.formats.description import Hints
from distrec.lattice.gauge.smearing import Smearing
from distrec.lattice.overlap.settings import OverlapSettings
from distrec.lattice.quarks.source_spec import SourceSpec

NAMES = [name for name in distrec.__all__ if name != "__version__"]
METHODS = [
    member
    for owner in (distrec.RecycledFOM, distrec.Overlap)
    for name, member in vars(owner).items()
    if not name.startswith("_")
]


@pytest.mark.parametrize("name", NAMES)
def test_each_public_name_has_an_example_that_runs_by_itself(name):
    example = doctest.DocTestParser().get_doctest(getattr(distrec, name).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 1
    assert not failed


@pytest.mark.parametrize(
    ("call", "model"),
    [
        (distrec.RecycledFOM, Settings),
        (distrec.apply, Settings),
        (distrec.modes, Settings),
        (distrec.Overlap, OverlapSettings),
        (distrec.Overlap.traces, SourceSpec),
        (distrec.Overlap.propagators, SourceSpec),
        (distrec.sources, SourceSpec),
        (distrec.smear, Smearing),
        (distrec.read_gauge, Hints),
    ],
)
def test_a_signature_has_every_key_of_the_job_file(call, model):
    parameters = inspect.signature(call).parameters
    assert set(model.model_fields) - set(parameters) <= {"path", "variable", "orientation"}
    assert all(each.kind != each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize("call", [distrec.RecycledFOM, distrec.sources, distrec.smear, distrec.read_gauge])
def test_each_parameter_is_described(call):
    assert re.findall(r"(?m)^    (\w+) : ", call.__doc__) == list(inspect.signature(call).parameters)


def test_the_types_of_all_results_are_public():
    for call in [*METHODS, *filter(inspect.isfunction, (getattr(distrec, name) for name in NAMES))]:
        returned = call.__annotations__["return"]
        for kind in (returned, *typing.get_args(returned)):
            if getattr(kind, "__module__", "").startswith("distrec"):
                assert getattr(distrec, kind.__name__) is kind


@pytest.mark.slow
def test_a_type_checker_knows_the_options(tmp_path):
    (tmp_path / "script.py").write_text(
        "import distrec\n"
        'x: float = distrec.RecycledFOM("sign", rtol=1e-8, memory="1GB").apply(0, 0).error_estimate\n'
        'distrec.RecycledFOM("sign", rtoll=1e-8)\n'
        'distrec.Overlap(0.5, relax="no")\n'
    )
    _, out, _ = finish(start(tmp_path / "script.py", module="mypy", cwd=ROOT), timeout=110)
    assert re.findall(r"script.py:(\d): error", out) == ["3", "4"]


def test_an_unbuilt_clone_gives_advice(tmp_path):
    shutil.copytree(ROOT / "distrec", tmp_path / "distrec", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    status, _, err = finish(start("-c", "from distrec import apply", module=None, cwd=tmp_path))
    assert status == 1
    assert f"Run `pip install .` or `make setup` in {tmp_path}." in err.splitlines()[-1]


def test_the_reference_has_every_public_name():
    assert sorted(re.findall(r"(?m)^\.\. auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text())) == sorted(NAMES)
