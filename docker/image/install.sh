#!/bin/sh
# A build step: install nrmc, with the extras in $1, into the Python environment /opt/nrmc, and make /data.
set -eu

# Optional build secrets, for a package mirror or a proxy. They reach no layer.
export PIP_CONFIG_FILE=/run/secrets/pip.conf
if [ -s /run/secrets/ca.crt ]; then
    export PIP_CERT=/run/secrets/ca.crt
fi

# setuptools writes beside the source, which is mounted read-only.
copy=$(mktemp -d)
cp -R /run/source/. "$copy"
chmod -R a+rX "$copy"
/opt/nrmc/bin/python -m pip install --no-cache-dir --disable-pip-version-check --progress-bar off "$copy${1:+[$1]}"
rm -r "$copy"

# A new volume takes this mode, and so suits any --user. The spool within is for its owner alone.
install -d -m 1777 /data
