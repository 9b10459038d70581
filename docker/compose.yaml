# A master and four workers, each in a container of its own. It needs Compose 2.23.1 or later.
#   docker compose -f docker/compose.yaml run --build --rm master
#   docker compose -f docker/compose.yaml down
name: bcgc-mpi

x-node: &node
  image: ${BCGC_IMAGE:-bcgc-mpi}
  pull_policy: never
  networks: [job]
  volumes: ["keys:/home/bcgc/.ssh:ro"]

x-worker: &worker
  <<: *node
  command: [bcgc-node, worker]
  depends_on:
    keys: {condition: service_completed_successfully}

services:
  keys:
    <<: *node
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [bcgc-node, keys]
    volumes: ["keys:/home/bcgc/.ssh"]
  master:
    <<: *node
    hostname: master
    command: [bcgc-node, launch, /etc/mpi/hostfile]
    configs: [{source: hosts, target: /etc/mpi/hostfile}]
    depends_on: [worker1, worker2, worker3, worker4]
    volumes: ["keys:/home/bcgc/.ssh:ro", "results:/results"]
  worker1: {<<: *worker, hostname: worker1}
  worker2: {<<: *worker, hostname: worker2}
  worker3: {<<: *worker, hostname: worker3}
  worker4: {<<: *worker, hostname: worker4}

configs:
  hosts:
    content: |
      master
      worker1
      worker2
      worker3
      worker4

networks:
  job: {internal: true}

volumes:
  keys:
  results:
