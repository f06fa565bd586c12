"""Python as on a borrowed machine: nrmc is not installed, and some of its libraries are missing."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILE_LIBRARIES = (
    "charset_normalizer",
    "defusedxml",
    "h5py",
    "ismrmrd",
    "jinja2",
    "json5",
    "matplotlib",
    "nibabel",
    "pandas",
    "PIL",
    "pydicom",
    "pypulseq",
)
"""Those that read and write files."""


def run_without(absent, folder, *arguments):
    """What `python ARGUMENTS` prints in the source folder. `folder` is for a file that sets this up."""
    (folder / "sitecustomize.py").write_text(
        "import sys\n"
        f"sys.modules.update(dict.fromkeys({absent!r}))\n"
        "sys.meta_path[:] = [each for each in sys.meta_path if 'editable' not in each.__module__]\n"
    )
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, env=environment, text=True)
