#!/usr/bin/env bash
# Independent jobs that fill one store. Submit again, whole or with --array=17, to finish any that died.
# For a GPU each, add --gres=gpu:1.
#SBATCH --array=1-100
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00
set -euo pipefail

parts=${PARTS:-100} # not SLURM's count of tasks, which is 1 when a single part is submitted again
jaxneuro simulate working-memory --trials "${TRIALS:-100000}" --sweep gaba_scale=0.91,1 \
    --store memory-run --part "$SLURM_ARRAY_TASK_ID/$parts"
