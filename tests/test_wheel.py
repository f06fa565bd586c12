"""The tests run on an editable install, which would hide a file that the wheel lacks."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("nrmc", "nrmc_core", "gadgets", "config_xml")


def test_the_wheel_holds_the_packages_whole_and_nothing_else(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    expected = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True)

    (wheel,) = tmp_path.glob("dist/nrmc-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    assert {"config_xml/nrmc_nonrigid.xml", "gadgets/export/report/assets/page.html"} <= expected
    assert {f"nrmc_core/operators/gpu/{name}" for name in ("common.cuh", "gridding.cu", "padding.cu")} <= expected
