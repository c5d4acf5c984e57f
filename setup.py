"""Builds the stencil, the product of links and the halo's flags. The rest of the packaging is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

STENCIL = Path("distrec/lattice/dirac/stencil")


class BuildAlsoInPlace(build_ext):
    """Inside a checkout Python imports the checkout, not the installed copy, so it needs the stencil too."""

    def run(self) -> None:
        super().run()
        self.copy_extensions_to_source()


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
    cmdclass={"build_ext": BuildAlsoInPlace},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
