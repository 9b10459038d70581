# A master, and guests in containers of their own, whose number may change in mid-run.
#   docker compose -f docker/compose.yaml up --build --detach
#   docker compose -f docker/compose.yaml up --detach --no-recreate --scale guest=6 guest
#   docker compose -f docker/compose.yaml exec master bcgc status /results/run
#   docker compose -f docker/compose.yaml down
name: bcgc-mpi

x-node: &node
  image: ${BCGC_IMAGE:-bcgc-mpi}
  pull_policy: never
  networks: [job]
  stop_grace_period: 35s

services:
  master:
    <<: *node
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [bcgc, train, --workers, "0", --listen, "0.0.0.0:29400", --key, /keys/job.key,
              --scheme, auto, --steps, "${BCGC_STEPS:-1000}", --out, /results/run, --resume]
    volumes: ["keys:/keys", "results:/results"]
    # The master makes the key at its first start, and the guests need it.
    healthcheck: {test: [CMD, test, -s, /keys/job.key], interval: 2s, retries: 30}
  guest:
    <<: *node
    command: [bcgc, join, "master:29400", --key, /keys/job.key]
    volumes: ["keys:/keys:ro"]
    deploy: {replicas: 4}
    depends_on:
      master: {condition: service_healthy}

networks:
  job: {internal: true}

volumes:
  keys:
  results:
