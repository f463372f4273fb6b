#!/usr/bin/env bash
# One process on each node, with all of its cores.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=1:00:00
set -euo pipefail

export JAX_PLATFORMS=cpu
# Some versions of srun do not inherit --cpus-per-task.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 python sweep.py
