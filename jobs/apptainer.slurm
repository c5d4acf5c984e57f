#!/bin/bash
# The Dockerfile's image under Apptainer:
#
#   docker build -t distrec . && apptainer build distrec.sif docker-daemon://distrec:latest
#   sbatch jobs/apptainer.slurm distrec.sif job.toml
#
# SLURM starts one container for each rank, and the image's Open MPI finds the others through PMIx. Set
# APPTAINER_BIND for any files outside the working and home directories.
#SBATCH --job-name=distrec
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=64
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
set -euo pipefail

srun --mpi=pmix --kill-on-bad-exit apptainer exec "${1:?name the image}" /opt/venv/bin/python -m distrec.run "${2:?name a job file}"
