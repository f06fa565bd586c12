import re
from importlib import import_module
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["nrmc_core", "nrmc_core.operators", "nrmc_core.solvers", "nrmc_core.simulation"])
def test_the_api_page_lists_exactly_what_is_exported(name):
    module, row = import_module(name), re.search(rf"^\| `{name}` \|(.*)", PAGE, re.MULTILINE)[1]
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(module.__all__)
    assert all(hasattr(module, exported) for exported in module.__all__)
