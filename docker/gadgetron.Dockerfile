# Gadgetron's own image, with the nrmc gadget and its chains. From the root of a clone:
#   docker build -f docker/gadgetron.Dockerfile -t gadgetron-nrmc --build-arg BASE=IMAGE .

# One of Gadgetron's run-time images. Its entry point, which activates the conda environment `gadgetron`, is kept.
ARG BASE

FROM scratch AS source
COPY . /

FROM ${BASE}
# This extra brings the GPL library FFTW into the image. For a GPU, give gadgetron,cuda12.
ARG EXTRAS=gadgetron
ARG GADGETRON_HOME=/opt/conda/envs/gadgetron
USER root
# Gadgetron's environment has Python 3.10, so nrmc gets one of its own.
RUN --mount=type=bind,from=source,target=/run/source \
    --mount=type=secret,id=pip.conf --mount=type=secret,id=ca.crt \
    /opt/conda/bin/mamba create --yes --prefix /opt/nrmc --channel conda-forge python=3.11 pip \
    && /opt/conda/bin/mamba clean --all --force-pkgs-dirs --yes \
    && sh /run/source/docker/image/install.sh "$EXTRAS" \
    && /opt/nrmc/bin/nrmc install-gadgetron "$GADGETRON_HOME" \
    && ln -s /opt/nrmc/bin/nrmc /usr/local/bin/nrmc \
    && install -D /run/source/docker/image/choose_python.sh /opt/nrmc/gadgetron/python \
    && mkdir -p "$GADGETRON_HOME/etc/conda/activate.d" \
    && echo 'export PATH=/opt/nrmc/gadgetron:$PATH' > "$GADGETRON_HOME/etc/conda/activate.d/nrmc.sh"

ENV NRMC_SPOOL=/data/spool
# The user of Gadgetron's image.
USER 1000
VOLUME /data
