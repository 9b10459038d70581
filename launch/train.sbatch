#!/usr/bin/env bash
# Trains across time limits: shortly before each one it checkpoints, and requeues itself.
# Each task is a worker. Rank 0 shares the first node, and takes no task or GPU.
# Submit it with the venv active. Arguments go to `bcgc train`, and sbatch's own flags win:
#   sbatch --ntasks=40 launch/train.sbatch --data table.csv --target price --scheme auto --inject off
#SBATCH --job-name=bcgc
#SBATCH --ntasks=20
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

out=${BCGC_OUT:-runs/slurm-$SLURM_JOB_ID}
late=0

newest() {
    stat -c '%y' "$out/checkpoints" 2>/dev/null
}

trap 'late=1' USR1
bcgc train --workers "$SLURM_NTASKS" --out "$out" --resume "$@" &
job=$!
while ((!late)) && kill -0 "$job" 2>/dev/null; do
    sleep 1
done

if ((late)); then
    # Ask for the checkpoint first: after SIGTERM, a launcher may leave too little time for one.
    before=$(newest)
    kill -USR1 "$job"
    for _ in {1..60}; do
        if [[ $(newest) != "$before" && -z $(find "$out/checkpoints" -name '.?*') ]]; then
            break
        fi
        kill -0 "$job" 2>/dev/null && sleep 1
    done
    kill -TERM "$job" 2>/dev/null
fi
wait "$job"
status=$?

if ((late && status != 0 && status != 2)); then
    echo "The time limit is near, so job $SLURM_JOB_ID is requeued."
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
