"""Imports run one way, as docs/architecture.md draws them."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "nrmc_core",
    *(f"gadgets.{name}" for name in ("mrd", "pulseq", "chain", "export", "transports", "cohort", "cli")),
    "nrmc",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in ROOT.joinpath(*layer.split(".")).rglob("*.py")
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


def imports_between(layer, targets):
    pairs = (
        (module, name) for module, names in IMPORTS.items() if f"{module}.".startswith(f"{layer}.") for name in names
    )
    return [(module, name) for module, name in pairs if f"{name}.".startswith(tuple(f"{each}." for each in targets))]


@pytest.mark.parametrize("depth", range(len(LAYERS) - 1), ids=LAYERS.__getitem__)
def test_no_layer_imports_one_above_it(depth):
    assert imports_between(LAYERS[depth + 1], LAYERS[: depth + 1]) != []
    assert imports_between(LAYERS[depth], LAYERS[depth + 1 :]) == []


def test_the_core_knows_no_file_or_wire_format():
    assert (
        imports_between("nrmc_core", ["ismrmrd", "gadgetron", "socket", "h5py", "nibabel", "pydicom", "pypulseq"]) == []
    )


def test_no_modules_import_each_other_in_a_circle():
    assert set(FILES) <= set(TopologicalSorter(IMPORTS).static_order())
