#!/usr/bin/env bash
# One run:  sbatch jobs/single.sbatch PROBLEM [OPTIONS OF solve]
#
# Change for your site: the size and time below, --account and --partition if it needs them, and the two settings.
#SBATCH --job-name=mpihybrid
#SBATCH --ntasks=2
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@120
set -euo pipefail

python=${MPIHYBRID_PYTHON:-.venv/bin/python} # one that has mpihybrid; load your site's MPI module here too
plugin=${MPIHYBRID_PMI:-pmi2}                # pmi2 for MPICH, pmix for Open MPI; see `srun --mpi=list`

srun --mpi="$plugin" --kill-on-bad-exit=1 "$python" -m mpihybrid solve "${@:-paper}" --output "run-$SLURM_JOB_ID.h5"
