#!/bin/sh
# The first `python` on Gadgetron's PATH. Gadgetron starts every Python gadget as `python -m gadgetron PORT MODULE ...`:
# nrmc's gets nrmc's interpreter, and all else keeps Gadgetron's.
if [ "$1 $2 $4" = "-m gadgetron gadgets.transports.external" ]; then
    exec /opt/nrmc/bin/python -I "$@"
fi
exec "${CONDA_PREFIX:?}/bin/python" "$@"
