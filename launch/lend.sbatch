#!/usr/bin/env bash
# Lends preemptible nodes to a running job. Each task of the array is one node, which may come and go alone.
# Submit it with the venv active. Arguments go to `bcgc join`, and each of a node's tasks is a worker:
#   sbatch --array=1-8 --ntasks-per-node=4 --qos=preemptible launch/lend.sbatch node1:29400 --key job.key script.py
#SBATCH --job-name=bcgc-lend
#SBATCH --nodes=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if ((${SLURM_JOB_NUM_NODES:-1} > 1)); then
    echo "error: this lends one node. For more, give sbatch --array in place of --nodes." >&2
    exit 2
fi
# With exec, the notice of preemption reaches `bcgc join`, whose workers then leave in good order.
exec bcgc join --workers "${SLURM_NTASKS:-1}" "$@"
