#!/usr/bin/env bash
# Runs a script of your own. Each task is a worker, and rank 0 shares the first node:
#   sbatch --nodes=2 --ntasks-per-node=8 --gpus-per-node=8 launch/run.sbatch script.py [its flags]
#SBATCH --job-name=bcgc
#SBATCH --time=04:00:00
set -euo pipefail

exec bcgc run --workers "${SLURM_NTASKS:?Give sbatch --ntasks or --ntasks-per-node}" "$@"
