"""Recognise files that are not ISMRMRD v1, such as vendors' raw data, and say how to convert each."""

from pathlib import Path

MRD_V2 = "is MRD v2. Convert it to ISMRMRD v1 with mrd_to_ismrmrd"
MRD_V2_MAGIC = b"yardl"
"""The bytes that open MRD v2's binary form, and the first key of its NDJSON form."""

_VENDOR_FILES = {
    "*.dat": "Siemens raw data. Convert it with siemens_to_ismrmrd",
    "*.7": "a GE P-file. Convert it with ge_to_ismrmrd",
    "scanarchive*.h5": "a GE ScanArchive. Convert it with ge_to_ismrmrd",
    **dict.fromkeys(("*.raw", "*.lab", "*.sin"), "Philips raw data. Convert it with philips_to_ismrmrd"),
    **dict.fromkeys(("fid", "rawdata.job*"), "Bruker raw data. Convert it with bruker_to_ismrmrd"),
    **dict.fromkeys(("*.dcm", "*.ima", "*.nii", "*.nii.gz"), "an image. Give the scan's raw data"),
}


def by_file_name(path: Path) -> str:
    """Guess from its name what a file that is not ISMRMRD holds, or return an empty string.

    The result continues a sentence that begins with the name, as in "is not ISMRMRD, and looks like a GE P-file. ...".
    """
    name = Path(path.name.lower())
    return next(
        (f"is not ISMRMRD, and looks like {what}" for glob, what in _VENDOR_FILES.items() if name.match(glob)), ""
    )
