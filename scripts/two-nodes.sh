# shellcheck shell=bash
# A SLURM cluster of two nodes on this machine, for check-slurm.sh, which sources this file in namespaces of its own.
#
# The nodes have their own network, name, processes and shared memory. They share the working directory, but each has
# its own disk at local/ inside it.

nodes=(node1 node2)
declare -A node_pids

start_cluster() {
    hostname head
    mount -t tmpfs none /run
    printf '127.0.0.1 localhost\n192.168.77.9 head\n192.168.77.1 node1\n192.168.77.2 node2\n' >hosts
    mount --bind hosts /etc/hosts
    ip link set lo up
    ip link add switch type bridge
    ip address add 192.168.77.9/24 dev switch
    ip link set switch up

    mkdir munge state local
    mungekey --create --keyfile munge/key
    munged --force --key-file munge/key --socket "$PWD/munge/socket" --pid-file munge/pid --log-file munge.log \
        --seed-file munge/seed
    export SLURM_CONF=$PWD/slurm.conf
    cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=$PWD/munge/socket,cred_expire=10
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/local/spool
TmpFS=$PWD/local
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/local/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=5
SlurmdParameters=config_overrides
SlurmdTimeout=30
ReturnToService=2
NodeName=node[1-2] CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
END
    if [[ $(slurmd -V) =~ \ 2[23]\. ]]; then echo CgroupPlugin=cgroup/v1; else echo CgroupPlugin=disabled; fi >cgroup.conf
    slurmctld
    for node in "${nodes[@]}"; do
        ip netns add "$node"
        ip link add "$node" type veth peer name eth0 netns "$node"
        ip link set "$node" master switch
        ip -n "$node" address add "192.168.77.${node#node}/24" dev eth0
        ip -n "$node" link set eth0 up
        ip -n "$node" link set lo up
        boot "$node"
    done
}

boot() {
    ip link set "$1" up
    nsenter --net="/run/netns/$1" unshare --uts --ipc --pid --mount-proc --kill-child bash -ec "
        hostname $1
        mount -t tmpfs none local
        mount -t tmpfs none /dev/shm
        slurmd -b
        sleep infinity & wait" >/dev/null 2>&1 &
    node_pids[$1]=$!
    disown
}

# As when its power fails: no process of it says goodbye.
crash() {
    ip link set "$1" down
    kill -KILL "${node_pids[$1]}"
}
