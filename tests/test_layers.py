"""Imports run one way, as docs/architecture.md draws them."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["nrmc_core"],
    *([f"gadgets.{name}"] for name in ("mrd", "files", "ingest", "pulseq")),
    [f"gadgets.{path.stem}" for path in ROOT.glob("gadgets/[a-z]*.py")],
    *([f"gadgets.{name}"] for name in ("export", "transports", "cohort", "cli")),
    ["nrmc"],
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("nrmc_core", "gadgets", "nrmc")
    for path in (ROOT / package).rglob("*.py")
}


def imported_by(path):
    """Those inside functions and those for type checkers count too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {module: set(imported_by(path)) for module, path in FILES.items()}


def is_in(module, packages):
    return f"{module}.".startswith(tuple(f"{each}." for each in packages))


def imports_between(layer, targets):
    pairs = ((module, name) for module, names in IMPORTS.items() if is_in(module, layer) for name in names)
    return [(module, name) for module, name in pairs if is_in(name, targets)]


@pytest.mark.parametrize("depth", range(len(LAYERS) - 1), ids=lambda depth: min(LAYERS[depth]))
def test_no_layer_imports_one_above_it(depth):
    below, above = ([name for layer in part for name in layer] for part in (LAYERS[: depth + 1], LAYERS[depth + 1 :]))
    assert imports_between(LAYERS[depth + 1], below) != []
    assert imports_between(LAYERS[depth], above) == []


def test_every_module_is_in_a_layer():
    assert [module for module in FILES if not any(is_in(module, layer) for layer in LAYERS)] == ["gadgets"]


def test_the_core_knows_no_file_or_wire_format():
    formats = "ismrmrd", "gadgetron", "socket", "h5py", "nibabel", "pydicom", "pypulseq"
    assert imports_between(["nrmc_core"], formats) == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(FILES) <= set(TopologicalSorter(IMPORTS).static_order())
