#!/bin/sh
# Installs the last commit as a wheel and from a git URL, each outside the checkout, and runs the demo, the three
# calls of Python, the server and the Gadgetron target in both. It takes about ten minutes, so CI leaves it out.
set -eu
checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$checkout" clone
"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir dist ./clone
mv clone/tests tests
rm -rf clone

for source in "$(echo "$scratch"/dist/nrmc-*.whl)[gadgetron]" "nrmc[gadgetron] @ git+file://localhost$checkout"; do
    echo "== $source"
    "${PYTHON:-python3}" -m venv --clear venv
    venv/bin/pip install --quiet --no-compile "$source" pytest
    venv/bin/nrmc demo --size tiny --output demo --overwrite
    test -s demo/report.html  # A report that fails is only a warning.
    venv/bin/pytest --quiet -o pythonpath=tests \
        tests/test_three_calls.py \
        tests/gadgets/cli/test_install_gadgetron.py \
        tests/gadgets/cli/test_serve_and_send.py \
        tests/gadgets/transports/test_external_gadget.py
done
