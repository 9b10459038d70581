#!/usr/bin/env bash
# The benchmark against DistributedDataParallel, for three kinds of stragglers and two seeds.
# Submit it from the repository's root, with the venv active. Arguments go to the benchmark:
#   sbatch launch/sweep.sbatch --data /path/to/fashion-mnist
#SBATCH --job-name=bcgc-sweep
#SBATCH --array=0-5
#SBATCH --ntasks=21
#SBATCH --time=01:00:00
set -euo pipefail

stragglers=("shifted-exp:mu=1e-3,t0=100" "lognorm:s=0.5" "two-point:fast=1,slow=10,p=0.1")
task=$SLURM_ARRAY_TASK_ID
read -ra launch <<<"${BCGC_LAUNCH_FLAGS:-}"

exec bcgc run -n "$SLURM_NTASKS" "${launch[@]}" benchmarks/against_ddp.py \
    --stragglers "${stragglers[task % ${#stragglers[@]}]}" --seed $((task / ${#stragglers[@]})) \
    --out "results/sweep-$SLURM_ARRAY_JOB_ID/$task" "$@"
