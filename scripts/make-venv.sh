#!/usr/bin/env bash
# Creates a virtual environment with MPI and a complex PETSc, by the first route that applies.
#
#   scripts/make-venv.sh DIRECTORY
#
# PYTHON names the interpreter to try first. ROUTE (existing, apt or pypi) forces a route.
set -euo pipefail

venv=$(realpath -m "${1:?usage: scripts/make-venv.sh DIRECTORY}")
python=${PYTHON:-python3}
apt_packages=(python3-petsc4py-complex python3-mpi4py openmpi-bin python3-venv python3-dev gcc)

say() { echo "distrec set-up: $*"; }
die() { say "$*" >&2; exit 1; }
pip_install() { "$venv/bin/python" -m pip install --disable-pip-version-check --quiet "$@"; }

is_supported() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

# Importing the extension module alone reveals the scalar type without starting MPI.
has_complex_petsc() {
    "$1" -c 'import sys, numpy, petsc4py.lib
sys.exit(numpy.dtype(petsc4py.lib.ImportPETSc().ScalarType) != numpy.complex128)' 2>/dev/null
}

numpy_of() { "$1" -c 'import numpy; print("numpy>=1.26,<2" if numpy.__version__ < "2" else "numpy>=2")'; }

missing_apt_packages() {
    for package in "${apt_packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
    done
}

can_use_apt() {
    command -v apt-get >/dev/null || return 1
    [[ ! -x /usr/bin/python3 ]] || is_supported /usr/bin/python3 || return 1
    [[ -z $(missing_apt_packages) || $EUID == 0 ]] && return 0
    command -v sudo >/dev/null || return 1
    sudo -n true 2>/dev/null && return 0
    [[ -t 0 ]] || return 1
    say "sudo is needed to install Debian packages; if it fails, PETSc is compiled from PyPI instead"
    sudo -v
}

# The environment shares the interpreter's petsc4py and mpi4py. NumPy comes from PyPI, whose BLAS is
# fast, in the major version that petsc4py is known to work with.
share_petsc_of() {
    "$1" -m venv --clear --system-site-packages "$venv"
    : >"$venv/constraints.txt"
    local packages numpy
    packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" -c 'import importlib.util, pathlib
for spec in filter(None, map(importlib.util.find_spec, ["petsc4py", "mpi4py"])):
    print(pathlib.Path(spec.origin).parents[1])' >"$packages/distrec-petsc.pth"
    numpy=$(numpy_of "$1")
    echo "$numpy" >"$venv/constraints.txt"
    pip_install --ignore-installed "$numpy" scipy
    "$venv/bin/python" -c 'import mpi4py' 2>/dev/null || pip_install mpi4py
}

route_existing() {
    has_complex_petsc "$python" || die "$python cannot import a complex petsc4py"
    say "using the complex petsc4py that $python imports"
    share_petsc_of "$python"
}

route_apt() {
    local missing root=()
    mapfile -t missing < <(missing_apt_packages)
    if ((${#missing[@]})); then
        ((EUID == 0)) || root=(sudo)
        say "installing system packages as root with apt-get: ${missing[*]}"
        "${root[@]}" apt-get update -qq || say "apt-get update failed; trying the package lists at hand"
        "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
            "${missing[@]}" >/dev/null
    fi
    # Debian keeps each PETSc flavour off the default path, under a name that varies with the release.
    local found
    found=$(find /usr/lib/petscdir/*/*complex/ -type d -name petsc4py -path '*-packages/petsc4py' | sort -V | tail -n 1)
    [[ -n $found ]] || die "no petsc4py under /usr/lib/petscdir/*/*complex/; try: make ROUTE=pypi"
    say "using Debian's MPI and PETSc"
    PYTHONPATH=$(dirname "$found") share_petsc_of /usr/bin/python3
}

route_pypi() {
    is_supported "$python" || die "$python is older than 3.11; name a newer one: make PYTHON=python3.12"
    command -v "${CC:-cc}" >/dev/null || die "PETSc and the stencil need a C compiler, and ${CC:-cc} was not found"
    say "compiling PETSc from PyPI, which needs a system BLAS and LAPACK and takes up to half an hour"
    "$python" -m venv --clear "$venv"
    : >"$venv/constraints.txt"
    pip_install --upgrade pip
    pip_install mpich mpi4py numpy
    export PATH=$venv/bin:$PATH
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-scalar-type=complex --with-debugging=0 --with-fc=0 --with-cxx=0}
    unset PETSC_DIR PETSC_ARCH
    # A cached wheel may have real scalars or belong to another MPI.
    pip_install --no-cache-dir petsc petsc4py ||
        die "PETSc did not compile. It needs BLAS and LAPACK with their development files (such as libopenblas-dev)"
}

# Every route clears the directory. One that the user made is adopted, if it has what is needed, or else left alone.
# Those that this script made have a constraints.txt.
if [[ -f $venv/pyvenv.cfg && ! -f $venv/constraints.txt ]]; then
    has_complex_petsc "$venv/bin/python" ||
        die "$venv is an environment of your own, without a complex petsc4py. Remove it, or name another: make VENV=..."
    say "using your own environment $venv, with its complex petsc4py"
    numpy_of "$venv/bin/python" >"$venv/constraints.txt"
    touch "$venv/adopted"
elif [[ -f $venv/adopted ]]; then
    say "using your own environment $venv"
elif [[ -n ${ROUTE:-} ]]; then
    [[ $ROUTE =~ ^(existing|apt|pypi)$ ]] || die "ROUTE is '$ROUTE'; choose existing, apt or pypi"
    "route_$ROUTE"
elif is_supported "$python" && has_complex_petsc "$python"; then
    route_existing
elif can_use_apt; then
    route_apt
else
    route_pypi
fi

has_complex_petsc "$venv/bin/python" ||
    die "$venv cannot import a complex petsc4py. If PETSC_DIR or PYTHONPATH names a real one, unset it"
PATH=$venv/bin:$PATH command -v mpirun >/dev/null || die "mpirun was not found; load the MPI that PETSc was built with"

cat >>"$venv/bin/activate" <<'END'

# Let Open MPI (4, then 5) start more ranks than there are cores, and start as root, as in a container.
export OMPI_MCA_rmaps_base_oversubscribe="${OMPI_MCA_rmaps_base_oversubscribe:-1}"
export PRTE_MCA_rmaps_default_mapping_policy="${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}"
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
END
