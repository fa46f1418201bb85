#!/usr/bin/env bash
# The same run on 1, 2, 4, … ranks, and a table of the times:  sbatch jobs/scaling.sbatch PROBLEM [OPTIONS OF solve]
#
# Change for your site: the size and time below, --account and --partition if it needs them, and the three settings.
# Add --exclusive where other jobs could share the nodes.
#SBATCH --job-name=mpihybrid-scaling
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
set -euo pipefail

python=${MPIHYBRID_PYTHON:-.venv/bin/python} # one that has mpihybrid; load your site's MPI module here too
plugin=${MPIHYBRID_PMI:-pmi2}                # pmi2 for MPICH, pmix for Open MPI; see `srun --mpi=list`
jobs=${MPIHYBRID_JOBS:-jobs}                 # the folder of tabulate.py

[ $# -gt 0 ] || set -- paper --method hybrid --max-iter 5000
folder=scaling-$SLURM_JOB_ID
mkdir "$folder"
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
    # Exit code 3 only says that a limit ended the run.
    srun --mpi="$plugin" --kill-on-bad-exit=1 --nodes="$nodes" --ntasks="$ranks" "$python" -m mpihybrid solve "$@" \
        --output "$folder/$ranks.h5" --quiet || [ $? = 3 ]
done
"$python" "$jobs/tabulate.py" "$folder"/*.h5 | tee "$folder/table.txt"
