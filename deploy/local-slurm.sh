#!/bin/bash
# A one-node Slurm on loopback, for trying and testing. It needs no systemd and no cgroups, and
# keeps everything, its munge key and socket too, in one folder. Run it as root:
#
#   apt-get install --no-install-recommends slurm-wlm munge
#   deploy/local-slurm.sh start /tmp/slurm && export SLURM_CONF=/tmp/slurm/slurm.conf
#   daskisdf md POSCAR ... --cluster deploy/local-slurm.toml
#   deploy/local-slurm.sh stop /tmp/slurm
#
# SLURM_PORT (default 16817) and the port after it must be free.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() { echo "$0: $1" >&2; exit 2; }

[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: start|stop FOLDER"
folder=$(realpath -m "$2")
[[ $folder =~ ^[[:alnum:]_./+-]+$ ]] || fail "slurm.conf cannot hold the path '$folder'"
export SLURM_CONF=$folder/slurm.conf

# Succeeds as soon as the command does, within 30 seconds.
eventually() {
    for _ in {1..150}; do "$@" && return; sleep 0.2; done
    return 1
}

# The id in a pid file may since have gone to another process.
running() {
    local pid
    pid=$(cat "$folder/$1.pid") && [[ $(cat "/proc/$pid/stat") == *"($1) "[!Z]* ]] &&
        grep -qF "$SLURM_CONF" "/proc/$pid/environ"
} 2> /dev/null
stopped() { ! running "$1"; }
no_jobs() { [[ -z $(squeue --noheader) ]]; }
node_is_up() { [[ $(sinfo --noheader --format=%t 2> /dev/null) == idle ]]; }

stop() {
    if running slurmctld; then
        scancel --partition=local && eventually no_jobs || true
    fi
    for daemon in slurmd slurmctld munged; do
        if running $daemon; then
            kill "$(< "$folder/$daemon.pid")"
            eventually stopped $daemon || kill -KILL "$(< "$folder/$daemon.pid")"
        fi
    done
}

start() {
    for program in munged slurmctld slurmd sbatch; do
        command -v $program > /dev/null || fail "no $program: install slurm-wlm and munge"
    done
    # The daemons listen on the address of this machine's name, whatever slurm.conf says.
    local address
    address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }') || true
    [[ $address == 127.* ]] ||
        fail "Slurm would not stay on loopback: let /etc/hosts give $(hostname) as 127.0.0.1"
    stopped slurmctld || fail "a Slurm already runs in $folder"
    mkdir -p "$folder"
    [[ -O $folder ]] || fail "$folder belongs to another user"
    # Only the owner reaches the munge socket, and so only the owner can submit.
    chmod 700 "$folder"
    mkdir -p "$folder"/{state,spool}
    (umask 077 && head -c 128 /dev/urandom > "$folder/munge.key")

    local port=${SLURM_PORT:-16817}
    cat > "$SLURM_CONF" << END
ClusterName=local
SlurmctldHost=localhost($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
ReturnToService=2
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
# More cores than there may be, so that resubmit.sh fits and a job and its successor can overlap.
NodeName=localhost NodeAddr=$address CPUs=$((2 * $(nproc) + 8)) RealMemory=$(awk '/^MemTotal/ { print int($2 / 1024) }' /proc/meminfo)
PartitionName=local Nodes=localhost Default=YES MaxTime=INFINITE State=UP
END
    trap 'tail -n 15 "$folder"/*.log >&2; stop' EXIT
    # --force: munged wants its socket's folder open to all.
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" \
        --seed-file="$folder/munged.seed" 2> /dev/null
    slurmctld -c
    slurmd -N localhost
    eventually node_is_up || fail "the node did not come up"
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

"$1"
