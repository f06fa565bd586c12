# The nrmc server. From the root of a clone:
#   docker build -f docker/Dockerfile -t nrmc .
#   docker build -f docker/Dockerfile -t nrmc:cuda --build-arg EXTRAS=cuda12 .
# The mounts need BuildKit, which is Docker's default from version 23.

# Any image with apt whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM scratch AS source
COPY . /

FROM ${BASE}
# pip brings the CUDA libraries with cuda12 or cuda13, so the base needs none. The host needs a driver for that CUDA,
# and the NVIDIA Container Toolkit.
ARG EXTRAS=""
USER root
RUN --mount=type=bind,from=source,target=/run/source \
    --mount=type=secret,id=pip.conf --mount=type=secret,id=ca.crt \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends python3-venv tini \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/nrmc \
    && sh /run/source/docker/image/install.sh "$EXTRAS" \
    && install /run/source/docker/image/start.sh /opt/nrmc/bin/nrmc-start \
    && install /run/source/docker/image/health.py /opt/nrmc/bin/nrmc-health \
    && useradd --uid 10001 --user-group --home-dir /tmp --no-create-home --no-log-init nrmc

# Numba, CuPy and Matplotlib cache in HOME, which any --user can write. It is not in the volume, because Numba does not
# notice when a newer image changes a function that a kernel inlines.
ENV PATH=/opt/nrmc/bin:$PATH HOME=/tmp NRMC_PORT=9002
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=25s --start-period=60s CMD ["nrmc-health"]
# Without tini, every command but serve would ignore SIGTERM, being process 1.
ENTRYPOINT ["tini", "-s", "--", "nrmc-start"]
