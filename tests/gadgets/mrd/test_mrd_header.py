import numpy as np
import pytest

from gadgets.ingest.grids import Grids
from gadgets.mrd.acquisition import HEAD_DTYPE
from gadgets.mrd.geometry import Placement
from gadgets.mrd.header import parse_header
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

XML = """<?xml version="1.0" encoding="ascii"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
  <subjectInformation><patientName> Müller </patientName></subjectInformation>
  <acquisitionSystemInformation><receiverChannels>8</receiverChannels><unknown/></acquisitionSystemInformation>
  <encoding><encodedSpace>
    <matrixSize><x>8</x><y>6</y><z>1</z></matrixSize><fieldOfView_mm><x>280</x><y>210</y><z>1</z></fieldOfView_mm>
  </encodedSpace><trajectory>cones</trajectory></encoding>
  <userParameters><userParameters>
    <userParameterLong><name>count</name><value>3</value></userParameterLong>
    <userParameterLong><name>gpu</name><value>true</value></userParameterLong>
    <userParameterDouble><name>step</name><value>2E-05</value></userParameterDouble>
  </userParameters></userParameters>
</ismrmrdHeader>"""
GRID = Grid((1, 6, 8), (1.0, 210.0, 280.0))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_lax_headers_are_read(encoding):
    xml = XML.encode(encoding) + b"\0"
    header = parse_header(xml)
    assert header.encodings[0].encoded == header.encodings[0].recon == GRID
    assert (header.xml, header.coils) == (xml, 8)
    assert header.user_parameters == {"count": 3, "gpu": "true", "step": 2e-5}
    assert header.text("subjectInformation/patientName") == "Müller"
    assert header.text("studyInformation/studyID", "unknown") == "unknown"
    assert "ller" not in repr(header)


@pytest.mark.parametrize(("encoding", "name"), [("windows-1251", "Жук"), ("GBK", "王"), ("cp0", "Müller")])
def test_a_declared_code_page_is_followed_if_it_is_known(encoding, name):
    xml = XML.replace("ascii", encoding).replace("Müller", name).encode(encoding.replace("cp0", "latin-1"))
    assert parse_header(xml).text("subjectInformation/patientName") == name


def test_field_of_view_in_metres_is_converted():
    encoding = parse_header(XML.replace("280", "0.28").replace("210", "0.21").encode()).encodings[0]
    assert (encoding.encoded, encoding.fov_was_in_metres) == (GRID, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</ismrmrdHeader>", "", "well-formed"),
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "entities"),
        ("encoding>", "other>", "no <encoding>"),
        *(("280", value, "fieldOfView_mm") for value in ("0", "nan", "inf", "wide")),
        *((">6<", value, "matrixSize") for value in (">0<", ">inf<")),
    ],
)
def test_unusable_headers_are_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        Grids(parse_header(XML.replace(old, new).encode()), Settings())


def test_placement_copies_valid_directions_and_replaces_missing_ones():
    head = np.zeros(1, HEAD_DTYPE)[0]
    head["position"], head["measurement_uid"] = (10, -20, 30), 7
    axial = Placement(position_mm=(10, -20, 30), measurement_uid=7)
    assert Placement.from_head(head, Journal()) == axial
    head["read_dir"], head["phase_dir"], head["slice_dir"] = (0, 0, 1), (1, 0, 0), (0, -1, 0)
    placement = Placement.from_head(head, Journal())
    assert (placement.read_dir, placement.phase_dir, placement.slice_dir) == ((0, 0, 1), (1, 0, 0), (0, -1, 0))


@pytest.mark.parametrize("handedness", [1, -1])
def test_rounded_directions_are_made_orthonormal(handedness):
    head = np.zeros(1, HEAD_DTYPE)[0]
    rounded = [0.71, 0.71, 0], [-0.5, 0.5, 0.707], np.multiply(handedness, [0.502, -0.5, 0.707])
    head["read_dir"], head["phase_dir"], head["slice_dir"] = rounded
    axes = Placement.from_head(head, Journal()).axes
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(axes[::-1], rounded, atol=0.005)


@pytest.mark.parametrize(
    ("declared", "used", "names"),
    [
        *(
            (declared, "utf-8", ["Müller", "Ø", "Жук", "王", "Nguyễn"])
            for declared in ("ascii", "ISO-8859-1", "UTF-16")
        ),
        *((declared, "cp1252", ["Muñoz", "Nicolò", "Cœur", "ÅÄÖ^Éé"]) for declared in ("ascii", "UTF-8", "UTF-16")),
        ("ISO-8859-1", "latin-1", ["Muñoz", "Þórður"]),
        ("ISO-8859-2", "iso8859-2", ["Dvořák", "Łęcka", "Żółć^Śćż"]),
        ("windows-1254", "cp1254", ["Işık", "Çağrı"]),  # noqa: RUF001
        ("ISO-8859-7", "iso8859-7", ["Ψ", "Παπαδόπουλος"]),
        ("KOI8-R", "koi8-r", ["Я", "Жук"]),
        ("Shift_JIS", "shift_jis", ["山田^太郎", "ﾔﾏﾀﾞ"]),
        ("EUC-KR", "euc-kr", ["김"]),
        ("Big5", "big5", ["龔"]),
    ],
)
def test_a_name_is_never_garbled(declared, used, names):
    for name in names:
        xml = XML.replace("ascii", declared).replace("Müller", name).encode(used) + b"\0"
        assert parse_header(xml).text("subjectInformation/patientName") == name
