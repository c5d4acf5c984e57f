#!/usr/bin/env bash
# Runs the SLURM templates of jobs/ on a one-node SLURM of its own, in namespaces that reach no network.
#
#   sudo apt-get install slurmctld slurmd slurm-client munge libpmix-dev iproute2
#   sudo scripts/check-slurm.sh [VENV]
#
# It takes about five minutes, as SLURM holds a requeued job for two.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    exec unshare --net --mount --pid --fork --mount-proc --kill-child "$0" --inside "$@"
fi
root=$(realpath "$(dirname "$0")/..")
# shellcheck source=/dev/null
. "${2:-$root/.venv}/bin/activate"
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
trap 'status=$?; ((status == 0)) || tail -n 30 ./*.out ./*.log; cd /; rm -rf "$work"; exit $status' EXIT

# SLURM's name look-up fails unless some address other than 127.0.0.1 is configured.
ip link set lo up
ip address add 127.0.0.2/8 dev lo

mkdir munge state spool
mungekey --create --keyfile munge/key
munged --force --key-file munge/key --socket "$work/munge/socket" --pid-file munge/pid --log-file munge.log \
    --seed-file munge/seed
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge/socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
TmpFS=$work
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 >cgroup.conf
slurmctld
slurmd

wait_until() {
    for _ in $(seq 400); do
        eval "$1" && return
        sleep 1
    done
    echo "FAILED: waited in vain for: $1"
    return 1
}
wait_until '[[ $(sinfo -ho %T 2>/dev/null) == idle ]]'

if [[ $(distrec doctor) =~ "MPI library"\ +"Open MPI" ]]; then
    export DISTREC_MPI=pmix
else
    export DISTREC_MPI=pmi2
fi

write_job() { # file, gauge, sources, directory
    printf '[operator]\ngauge = "%s"\nmass = -1.4\nmu = 0.3\n[function]\nname = "sign"\n' "$2" >"$1"
    printf '[sources]\ncount = %s\n[output]\ndirectory = "%s"\n' "$3" "$4" >>"$1"
}
has_all() { # directory, problems
    python -c 'import json, sys
rows = [json.loads(line) for line in open(f"{sys.argv[1]}/results.jsonl")]
assert [row["index"] for row in rows if row["converged"]] == list(range(int(sys.argv[2])))
assert json.load(open(f"{sys.argv[1]}/run.json"))["ranks"] == 2' "$@"
}
submit() { sbatch --parsable --nodes=1 --ntasks=2 --ntasks-per-node=2 "$@"; }
cp "$root/jobs/quenched_8x8x8x8.nersc" conf.10
cp conf.10 conf.20

write_job one.toml conf.10 2 one
submit --wait "$root/jobs/one-node.slurm" one.toml >/dev/null
has_all one 2
echo "ok: one node"

write_job template.toml conf.@N@ 2 array/@N@
submit --wait --array=10,20 "$root/jobs/array.slurm" template.toml >/dev/null
has_all array/10 2
has_all array/20 2
echo "ok: array"

write_job none.toml conf.10 1 none
if srun --ntasks=2 --mpi=none python -m distrec.run none.toml >none.out 2>&1 || [[ -e none ]]; then
    echo "FAILED: ranks that do not see each other were allowed to run"
    exit 1
fi
# Open MPI refuses such a launch itself. MPICH does not, so distrec has to.
grep -q -E -e "--mpi=pmi2|direct launched" none.out
echo "ok: srun --mpi=none is stopped"

# SLURM looks at time limits every 30 s, so the signal comes within the first minute.
write_job long.toml conf.10 100000 long
echo "vectors = false" >>long.toml
id=$(submit --time=3 --signal=USR1@120 "$root/jobs/many-nodes.slurm" long.toml)
wait_until "grep -qs 'Paused by SIGUSR1' slurm-$id.out"
wait_until "[[ \$(squeue -hj $id -o %T) == PENDING ]]"
before=$(wc -l <long/results.jsonl)
wait_until "((\$(wc -l <long/results.jsonl) > $before))"
scancel "$id"
wait_until "[[ -z \$(squeue -hj $id) ]]"
grep -q "resuming after $before of" "slurm-$id.out"
has_all long "$(wc -l <long/results.jsonl)"
echo "ok: requeue on the time-limit signal"
