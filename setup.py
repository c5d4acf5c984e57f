"""Builds the stencil, the product of links and the halo's flags, and packs the samples. pyproject.toml has the rest."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

STENCIL = Path("distrec/lattice/dirac/stencil")


class BuildAlsoInPlace(build_ext):
    """Inside a checkout Python imports the checkout, not the installed copy, so it needs the stencil too."""

    def run(self) -> None:
        super().run()
        self.copy_extensions_to_source()


class BuildWithSamples(build_py):
    """`distrec example` needs the sample jobs and their fields."""

    def run(self) -> None:
        super().run()
        samples = Path(self.build_lib, "distrec", "samples")
        self.mkpath(str(samples))
        for path in [*Path("jobs").glob("*.toml"), *Path("jobs").glob("*.nersc")]:
            self.copy_file(str(path), str(samples))


def extension(name: str, sources: list[Path]) -> Extension:
    return Extension(
        name,
        sources=sorted(map(str, sources)),
        depends=sorted(map(str, STENCIL.glob("*.h"))),
        # The source has its own vectors. The compiler's vectoriser adds nothing to them, and has miscompiled them.
        extra_compile_args=["-O3", "-ffp-contract=fast", "-fwrapv", "-fno-tree-vectorize"],
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
    )


setup(
    ext_modules=[
        extension("distrec.lattice.dirac._stencil", list(STENCIL.glob("*.c"))),
        extension("distrec.lattice.gauge._su3", [Path("distrec/lattice/gauge/su3.c")]),
        extension("distrec.comm.halo._flags", [Path("distrec/comm/halo/flags.c")]),
    ],
    cmdclass={"build_ext": BuildAlsoInPlace, "build_py": BuildWithSamples},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
