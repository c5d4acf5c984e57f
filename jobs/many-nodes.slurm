#!/bin/bash
# Many nodes, for as long as it takes. With the environment that has distrec active:
#
#   sbatch jobs/many-nodes.slurm job.toml
#
# Before the time limit SLURM sends SIGUSR1 to the ranks. distrec then saves its recycled space and exits
# with status 75, and this script puts itself back in the queue. Leave the signal time for a checkpoint.
# DISTREC_MPI is srun's --mpi: pmix for Open MPI, pmi2 for MPICH.
#SBATCH --job-name=distrec
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

status=0
srun --mpi="${DISTREC_MPI:-pmix}" --kill-on-bad-exit python -m distrec.run "${1:?name a job file}" || status=$?

if ((status == 75)); then
    # A single problem that outlasts the time limit would otherwise go round for ever.
    if ((${SLURM_RESTART_COUNT:-0} < ${DISTREC_MOST_REQUEUES:-20})); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Requeued $SLURM_RESTART_COUNT times already. Submit the job again to go on." >&2
    fi
fi
exit "$status"
