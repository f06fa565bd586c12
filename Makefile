# Each target needs Python 3.11 or later, and builds its own virtual environment.
PYTHON ?= $(shell for name in python3.11 python3; do $$name -c '' 2>/dev/null && echo $$name && break; done)

# Two workers are quickest with one thread each. These are then run again with all threads.
THREADED_TESTS = tests/nrmc_core/operators/test_operators.py tests/nrmc_core/calibration tests/test_three_calls.py

# These are quick since they simulate little, and reconstruct few whole scans.
QUICK_TESTS = tests/test_layers.py tests/test_from_arrays.py tests/docs/test_manual.py \
	$(addprefix tests/gadgets/,files ingest mrd test_chain_run.py test_emit.py) \
	$(addprefix tests/nrmc_core/,calibration data/test_scan.py data/test_validation.py encoding motion/test_buffer.py \
		motion/test_motion.py quality/test_held_out_test.py solvers test_settings.py test_stages.py) \
	$(wildcard tests/nrmc_core/corrections/*_mathematics.py tests/nrmc_core/operators/*_mathematics.py)

.PHONY: demo docs test test-quick test-oldest test-package

demo: .venv-demo/installed
	.venv-demo/bin/nrmc demo

docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	NRMC_THREADS=1 .venv-test/bin/pytest -n 2 --dist loadfile
	.venv-test/bin/pytest $(THREADED_TESTS)

test-quick: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	NRMC_THREADS=1 .venv-test/bin/pytest -n 2 --dist loadfile $(QUICK_TESTS)

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n 2 --dist loadfile

test-package:
	PYTHON=$(PYTHON) tests/check_package.sh

# Most modules are never imported, so compiling them all would only slow the install.
.venv-test/installed: PIP_ARGUMENTS = --no-compile --editable '.[test]'
.venv-demo/installed: PIP_ARGUMENTS = --no-compile --editable .
.venv-docs/installed: PIP_ARGUMENTS = --no-compile --editable '.[docs]'
.venv-oldest/installed: PIP_ARGUMENTS = --no-compile --editable '.[test]' --constraint build/lower-bounds.txt
.venv-oldest/installed: build/lower-bounds.txt

build/lower-bounds.txt: pyproject.toml
	mkdir -p $(@D)
	grep -oE '"[A-Za-z0-9-]+>=[0-9a-z.]+' $< | sed 's/"//; s/>=/==/' > $@

.venv-%/installed: pyproject.toml
	@$(or $(PYTHON),false) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'nrmc needs Python 3.11 or later: run make with PYTHON=/path/to/python'; exit 1; }
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --disable-pip-version-check --quiet $(PIP_ARGUMENTS)
	touch $@
