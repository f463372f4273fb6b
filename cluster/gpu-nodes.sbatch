#!/usr/bin/env bash
# One process for each GPU. JAX gives a node's i-th process the i-th card that it can see, so there must be as many
# tasks on a node as cards, and each must see them all: use --gres, and not --gpus-per-task.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00
set -euo pipefail

export JAX_PLATFORMS=cuda,cpu # so that a missing card is an error
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 python sweep.py
