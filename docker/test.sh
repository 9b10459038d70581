#!/usr/bin/env bash
# Builds the image, and tries the manual's `docker run` and Compose on the engine at hand.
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
(path,) = glob.glob("/results/runs/*/summary.json")
found = json.load(open(path))
late = found["mean_step_seconds"] / found["mean_predicted_seconds"]
print(found["workers"], "workers, accuracy", found["test_accuracy"], "step over predicted", late)
print(found["versions"])
sys.exit(found["workers"] != int(sys.argv[1]) or found["test_accuracy"] < 0.95)
'
run bcgc doctor -n 3
run
run python -c "$check" 20
timeout 600 "${compose[@]}" run -T --rm master
"${compose[@]}" run -T --rm --no-deps master python -c "$check" 4
echo "docker run and Compose work."
