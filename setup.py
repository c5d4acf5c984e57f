"""Builds the Wilson stencil. The rest of the packaging is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

STENCIL = Path("distrec/lattice/dirac/stencil")


class BuildAlsoInPlace(build_ext):
    """Inside a checkout Python imports the checkout, not the installed copy, so it needs the stencil too."""

    def run(self) -> None:
        super().run()
        self.copy_extensions_to_source()


setup(
    ext_modules=[
        Extension(
            "distrec.lattice.dirac._stencil",
            sources=sorted(str(path) for path in STENCIL.glob("*.c")),
            depends=sorted(str(path) for path in STENCIL.glob("*.h")),
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fwrapv", "-fno-tree-vectorize"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": BuildAlsoInPlace},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
