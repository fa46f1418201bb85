#!/usr/bin/env bash
# A run longer than the wall-clock limit:  sbatch jobs/long.sbatch PROBLEM [OPTIONS OF solve]
# Shortly before the limit it saves and requeues itself, and it resumes after that, a pre-emption or a node failure.
# Set ANSWER=x.npy in place of --answer, since that option must reach the resumed run too.
#
# Change for your site: the size and time below, --account and --partition if it needs them, and the two settings.
# The signal must come earlier than one iteration and one checkpoint take, plus a minute for SLURM to send it.
#SBATCH --job-name=mpihybrid-long
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

python=${MPIHYBRID_PYTHON:-.venv/bin/python} # one that has mpihybrid; load your site's MPI module here too
plugin=${MPIHYBRID_PMI:-pmi2}                # pmi2 for MPICH, pmix for Open MPI; see `srun --mpi=list`

run=run-$SLURM_JOB_ID.h5 # a requeued job keeps its number
command=(solve "${@:-paper}" --output "$run")
[ -e "$run" ] && command=(resume "$run")
saved_at() { stat -c %y "$run" 2>/dev/null; }
before=$(saved_at)
srun --mpi="$plugin" --kill-on-bad-exit=1 "$python" -m mpihybrid "${command[@]}" ${ANSWER:+--answer "$ANSWER"}
status=$?

# srun may report the signal with which it ended a slow rank, in place of our 75, so the run file is asked too.
is_interrupted() { "$python" -m mpihybrid show "$run" --json --quiet | grep '"status": "interrupted"' >/dev/null; }
[ "$status" -gt 128 ] && [ "$(saved_at)" != "$before" ] && is_interrupted && status=75
[ "$status" = 75 ] && scontrol requeue "$SLURM_JOB_ID"
exit "$status"
