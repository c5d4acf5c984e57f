# docker build -t distrec . && docker run --rm distrec
#
# BASE is any Debian or Ubuntu image whose Python is 3.11 or later.
ARG BASE=debian:13-slim

FROM ${BASE} AS runtime
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates openmpi-bin python3-mpi4py python3-petsc4py-complex \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
WORKDIR /src
COPY scripts/make-venv.sh scripts/
RUN ROUTE=apt scripts/make-venv.sh /opt/venv
COPY pyproject.toml setup.py MANIFEST.in README.md ./
COPY distrec distrec
COPY jobs jobs
RUN /opt/venv/bin/python -m pip install --no-cache-dir -c /opt/venv/constraints.txt .

FROM runtime
RUN useradd --create-home distrec
COPY --from=build /opt/venv /opt/venv
COPY --chown=distrec:distrec jobs /home/distrec/jobs
USER distrec
WORKDIR /home/distrec
# A container may have fewer cores than ranks, and seldom allows one process to read another's memory (Open MPI 4
# and 5 each have a variable for both). With `docker run -u`, the user may be root. PYTHONSAFEPATH keeps `python -m`
# from importing a checkout in the working directory, which has no compiled stencil.
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONSAFEPATH=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    OMPI_MCA_smsc=^cma
CMD ["mpirun", "-n", "2", "python", "-m", "distrec.run", "jobs/quickstart.toml"]
