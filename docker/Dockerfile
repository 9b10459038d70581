# From the repository's root: docker build -f docker/Dockerfile -t bcgc-mpi .
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

# Debian keeps only the latest security update of a package, so these cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 bcgc \
    && install -d -o bcgc -g bcgc /results /keys \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# PyTorch's CPU build. Set it to nothing for the default build, with CUDA.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
ARG MPI=mpich
WORKDIR /opt/bcgc-mpi
COPY constraints.txt ./
# The versions are pinned in constraints.txt.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir -c constraints.txt ${TORCH_INDEX:+--extra-index-url "$TORCH_INDEX"} torch
COPY . ./
# hadolint ignore=DL3013
RUN pip install --no-cache-dir -c constraints.txt ".[$MPI,benchmarks]"

USER 1000
WORKDIR /results
ENTRYPOINT ["tini", "--"]
CMD ["bcgc", "train", "-n", "21"]
