#!/usr/bin/env bash
# A job array with no scheduler. Each job computes its share of the chunks:
#
#     dcavity run EXPERIMENT -o STORE --prepare
#     sbatch --array=1-20 array.sbatch EXPERIMENT STORE
#
# Submit it again, at any size, to compute whatever is still missing.
#SBATCH --job-name=dcavity
#SBATCH --array=1-20
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

part=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN + 1))
exec dcavity run "$1" -o "$2" --share "$part/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
