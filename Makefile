# `make demo` and `make test` need only Python 3.11 or later; each builds its own virtual environment.
PYTHON ?= $(shell for name in python3.11 python3; do $$name -c '' 2>/dev/null && echo $$name && break; done)

.PHONY: demo test

demo: .venv-demo/installed
	.venv-demo/bin/nrmc demo

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest

.venv-test/installed: EXTRAS = [test]

.venv-%/installed: pyproject.toml
	@$(or $(PYTHON),false) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'nrmc needs Python 3.11 or later: run make with PYTHON=/path/to/python'; exit 1; }
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --disable-pip-version-check --quiet --editable '.$(EXTRAS)'
	touch $@
