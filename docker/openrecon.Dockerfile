# The CPU image of the server, changed to suit Siemens OpenRecon. docs/containers.md has the commands and the limits.
# The build.py of neurodesk/openrecon cannot package it: that wants each choice of config to be a module of
# python-ismrmrd-server, and replaces the command with that server's.

ARG BASE=nrmc
FROM ${BASE}

# The output of `python -m gadgets.mrd.openrecon`, in base64.
ARG METADATA
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"="${METADATA}"

# OpenRecon's packaging checks want root, and give the image shell commands of their own.
USER root
RUN echo "$METADATA" | base64 --decode | python -m json.tool > /dev/null \
    || { echo "Give --build-arg METADATA the label, in base64." >&2; exit 1; }
ENTRYPOINT []
# Flags of nrmc serve go last, as in "--sequence", "PATH". COPY such files from docker/image/, which a build can see.
CMD ["tini", "-s", "--", "nrmc-start"]
