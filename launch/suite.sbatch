#!/usr/bin/env bash
# The benchmark suite. Submit it from the repository's root, with the venv active.
# Arguments go to the suite, and a job that is requeued goes on where it stopped:
#   sbatch launch/suite.sbatch --full --data /path/to/fashion-mnist
#SBATCH --job-name=bcgc-suite
#SBATCH --ntasks=21
#SBATCH --time=03:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

out=${BCGC_OUT:-results/suite-slurm-$SLURM_JOB_ID}
if [[ -f $out/results.json ]]; then
    exec python benchmarks/suite.py --resume "$out"
fi
exec python benchmarks/suite.py --out "$out" "$@"
