#!/bin/sh
# The server image's entry point. Flags alone go to `nrmc serve`, and override those here; any other command goes to nrmc.
set -eu

case ${1:-} in
serve) shift ;;
"" | -*) ;;
*) exec nrmc "$@" ;;
esac

[ -w /data ] || echo "warning: User $(id -u) cannot write to /data. Give --user the owner of what is mounted there." >&2
exec nrmc serve --host 0.0.0.0 --port "$NRMC_PORT" --spool /data/spool "$@"
