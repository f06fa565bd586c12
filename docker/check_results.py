"""The part of check.sh that runs in the container, in /data: judge the image that came back, and the spool."""

import sys
from pathlib import Path

import nibabel
import numpy as np

from gadgets.export.simulation import read_truth

LEAST_CORRELATION = 0.95


def correlation(image: np.ndarray, other: np.ndarray) -> float:
    return float(np.corrcoef(image.ravel(), other.ravel())[0, 1])


def volume(folder: Path) -> np.ndarray:
    """[slice, phase, read]"""
    return nibabel.Nifti1Image.from_filename(folder / "image.nii.gz").get_fdata().T


stored = sorted(Path("spool").iterdir())
if [path.suffixes for path in stored] != [[".finished", ".mrd"], [".finished", ".results"]]:
    sys.exit(f"The spool should hold one finished scan and its results, and holds {stored}.")
if missing := {"summary.json", "report.html", "motion.csv"} - {path.name for path in stored[1].iterdir()}:
    sys.exit(f"The results lack {missing}.")
received = volume(Path("received"))
with_truth, with_stored = (
    correlation(received, each) for each in (read_truth(Path("scan.h5")).image, volume(stored[1]))
)
print(f"The returned image correlates {with_truth:.3f} with the truth, and {with_stored:.4f} with the stored image.")
sys.exit(not (with_truth > LEAST_CORRELATION and with_stored > 0.999))
