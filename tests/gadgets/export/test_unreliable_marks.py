import json

import ismrmrd
import pydicom
import pytest
from wire_peers import serving

from gadgets.cli.app import main
from gadgets.mrd.scan_writer import write_scan
from nrmc_core.simulation.faults import FAULTS


@pytest.mark.parametrize("ruined", [False, True])
def test_every_output_tells_whether_the_image_may_be_unreliable(tiny, tmp_path, ruined):
    write_scan(tmp_path / "scan.h5", FAULTS["read and phase swapped"](tiny[0]) if ruined else tiny[0])
    flags = ["--dicom", "--motion", "translation", "--set", "scanner_corrections=false"]
    assert main(["recon", str(tmp_path / "scan.h5"), "-o", str(tmp_path), *flags]) == 0
    with ismrmrd.Dataset(str(tmp_path / "images.h5"), create_if_needed=False) as images:
        meta = images.read_image("image_1", 3).meta
    dicom = pydicom.dcmread(next((tmp_path / "dicom").iterdir()))
    marks = [
        "trajectory" in json.loads((tmp_path / "summary.json").read_text())["unreliable"],
        "may be unreliable" in (tmp_path / "report.html").read_text("utf-8"),
        meta["SequenceDescriptionAdditional"].endswith("_unreliable"),
        "MAY BE UNRELIABLE" in meta["ImageComments"],
        "_unreliable" in dicom.SeriesDescription,
        "MAY BE UNRELIABLE" in dicom.ImageComments,
    ]
    assert marks == [ruined] * len(marks)


@pytest.mark.parametrize("ruined", [False, True])
def test_the_sender_of_a_scan_is_told_too(tiny, tmp_path, capsys, ruined):
    write_scan(tmp_path / "scan.h5", FAULTS["noise alone"](tiny[0]) if ruined else tiny[0])
    with serving(tmp_path / "spool", cap_bytes=0) as (_, port):
        assert main(["send", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "out"), "--port", str(port)]) == 0
    assert ("warning: The images are marked unreliable" in capsys.readouterr().err) == ruined
