#!/usr/bin/env bash
# Run a small study through a real one-node Slurm, and compare its rows with a local run's.
# Then see that Ctrl-C leaves no job running.
# Needs root and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
#
# The daemons live in network, mount and process namespaces of their own. So they reach no
# network, change no file of the system, and end with this script.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)

if [ "${1-}" != --inside ]; then
  for program in slurmctld slurmd sbatch munged ip unshare; do
    command -v "$program" >/dev/null || { echo "$program is missing; see the top of $0." >&2; exit 1; }
  done
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  unshare --net --mount --uts --pid --fork --kill-child --mount-proc "$0" --inside "$scratch"
  exit
fi

scratch=$2
chmod 755 "$scratch"
mkdir "$scratch"/{etc,state,spool}
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, 127.0.0.1 does not resolve
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/munge
# Job steps lose SLURM_CONF, so the configuration must be at its default place.
mount --bind "$scratch/etc" /etc/slurm
cat >/etc/slurm/slurm.conf <<CONFIGURATION
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
MpiDefault=none
MinJobAge=86400
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
CONFIGURATION
(umask 077 && head -c 1024 /dev/urandom >"$scratch/munge.key")
munged --force --key-file "$scratch/munge.key" --log-file "$scratch/munge.log" --seed-file "$scratch/seed"
slurmctld
slurmd
for _ in $(seq 30); do
  [ "$(sinfo --noheader --format %t)" = idle ] && break
  sleep 1
done
[ "$(sinfo --noheader --format %t)" = idle ] || { tail "$scratch"/*.log >&2; exit 1; }

cd "$scratch"
rmbc init study
cd study
small=(replications=4 batch_size=2 only_scenarios=SunSpot5,RandomScatterH)
slurm=(--profile workflow/profiles/slurm --slurm-status-command squeue --slurm-no-account
  --slurm-init-seconds-before-status-checks 5)
timeout 1200 snakemake all datasets "${slurm[@]}" --config "${small[@]}" "outdir=slurm #1"
echo "Slurm's jobs, by state: $(squeue --noheader --states all --format %T | sort | uniq -c | xargs)"
[ "$(squeue --noheader --states all | wc -l)" = 2 ] || { echo "Only the two fit jobs are Slurm's." >&2; exit 1; }
snakemake local/summary.csv --cores 2 --quiet all --config "${small[@]}" outdir=local
python "$checkout/scripts/same_rows.py" "slurm #1" local

# A cluster's scancel can take some seconds.
mkdir "$scratch/bin"
printf '#!/bin/sh\nsleep 3\nexec %s "$@"\n' "$(command -v scancel)" >"$scratch/bin/scancel"
chmod +x "$scratch/bin/scancel"
set -m # so that the run has a process group of its own, and heeds SIGINT
PATH=$scratch/bin:$PATH rmbc run "${slurm[@]}" --config replications=2000 outdir=stopped &
timeout 300 sh -c 'until ls stopped/fits/*/*.rows >/dev/null 2>&1; do sleep 1; done'
kill -INT -- -$!
wait $! || true
[ -z "$(squeue --noheader --states pending,running)" ] || { echo "Ctrl-C left jobs running." >&2; exit 1; }
echo "Ctrl-C cancelled $(squeue --noheader --states cancelled,completing | wc -l) jobs."
