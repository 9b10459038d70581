#!/usr/bin/env bash
# Builds the image, and tries the manual's `docker run` and Compose on the engine at hand.
# Under Compose, it scales the guests up and down in mid-run.
#   MPI                  mpich or openmpi
#   DOCKER_BUILD_FLAGS   more flags for `docker build`, such as another BASE_IMAGE
#   BCGC_IMAGE           an image to try in place of a new build
set -euo pipefail
cd "$(dirname "$0")/.."

if ! docker info >/dev/null 2>&1; then
    echo "error: no Docker engine answers. Start one, or set DOCKER_HOST." >&2
    exit 2
fi
if [[ -z ${BCGC_IMAGE:-} ]]; then
    export BCGC_IMAGE=bcgc-mpi:test-${MPI:-mpich}
    read -ra flags <<<"${DOCKER_BUILD_FLAGS:-}"
    docker build -f docker/Dockerfile --build-arg "MPI=${MPI:-mpich}" "${flags[@]}" -t "$BCGC_IMAGE" .
fi
compose=(docker compose)
docker compose version >/dev/null 2>&1 || compose=(docker-compose)
compose+=(-f docker/compose.yaml -p "bcgc-test-$$")
results=$(mktemp -d)
chmod 777 "$results"

# As a user id that the image does not know.
run() {
    timeout 600 docker run --rm --name "bcgc-test-$$" --user 54321 -v "$results:/results" "$BCGC_IMAGE" "$@"
}

clean() {
    docker rm -f "bcgc-test-$$" &>/dev/null || true
    "${compose[@]}" down --volumes --timeout 1 &>/dev/null || true
    run find /results -mindepth 1 -delete && rmdir "$results"
}
trap clean EXIT

check='
import glob, json, sys
(path,) = glob.glob("/results/**/summary.json", recursive=True)
found = json.load(open(path))
late = found["mean_step_seconds"] / found["mean_predicted_seconds"]
print(found["workers"], "workers, accuracy", found["test_accuracy"], "step over predicted", late)
print(found["versions"])
sys.exit(found["workers"] != int(sys.argv[1]) or found["test_accuracy"] < 0.95)
'
run bcgc doctor -n 3
run
run python -c "$check" 20

scale_to() {
    timeout 120 "${compose[@]}" up --detach --no-build --no-recreate --scale "guest=$1" guest
    for _ in {1..120}; do
        status=$("${compose[@]}" exec -T master bcgc status /results/run 2>&1) || true
        if [[ $(tr '\n' ' ' <<<"$status" | tr -s ' ') == *"running, "*" $1 workers "* ]]; then
            echo "$status"
            return
        fi
        sleep 1
    done
    echo "error: the job has not come to $1 workers: $status" >&2
    exit 1
}

export BCGC_STEPS=400
scale_to 2
scale_to 5
scale_to 3
# The master ends after its steps, and the guests with it. Each must end with 0.
mapfile -t containers < <("${compose[@]}" ps --all --quiet)
statuses=$(timeout 600 docker wait "${containers[@]}" | xargs)
[[ $statuses == "0 0 0 0" ]] || { echo "error: the containers ended with $statuses." >&2; exit 1; }
"${compose[@]}" run -T --rm --no-deps master python -c "$check" 5
left=$("${compose[@]}" run -T --rm --no-deps master grep -c '"left"' /results/run/events.jsonl)
[[ $left == 2 ]] || { echo "error: $left guests have left in good order, and not 2." >&2; exit 1; }
echo "docker run and Compose work."
